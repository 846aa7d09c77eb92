"""Checkpoints of version 1 resume, and those of version 2 depend on the data alone."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pfjax as pf
from pfjax.grid.table import table, value
from pfjax.stochastic import BranchOutages, GeneratorOutages, LoadP, LoadQ, Normal
from pfjax.stochastic.reliability import CrossEntropy
from pfjax.stochastic.runner.digest import digest
from pfjax.stochastic.runner.version_1 import former_digest
from tests.stochastic.stored_studies import GRID, OUTAGES, STUDIES

STORED = Path(__file__).parents[1] / "data" / "checkpoints"
ANSWERS = json.loads((STORED / "answers.json").read_text())


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "own")) for n in STUDIES]
)
def test_version_1_resumes_to_the_answer_of_its_release(tmp_path, name):
    copy = shutil.copyfile(STORED / f"{name}.npz", tmp_path / "run.npz")
    found = STUDIES[name](samples=512, chunk=128, checkpoint=copy)
    assert found == pytest.approx(ANSWERS[name], rel=1e-6)
    assert np.load(copy)["version"] == 1


def test_data_that_version_1_lacked_make_another_study():
    for find in digest, former_digest:
        assert find(GRID.with_generators(dispatchable=True)) == find(GRID)
        assert find(GRID.with_generators(dispatchable=[True, False])) != find(GRID)
        assert find(GRID.with_branches(element=[1, 1, 0])) != find(GRID)


def test_neither_a_class_name_nor_a_new_column_changes_the_digest():
    @table
    class Renamed(pf.Loads):
        later: np.ndarray = value(default=2.0)

    columns = dataclasses.asdict(GRID.loads)
    assert digest(Renamed(**columns)) == digest(GRID.loads)
    assert digest(Renamed(**columns, later=3.0)) != digest(GRID.loads)


def test_like_data_with_another_meaning_change_the_digest():
    law = Normal(0.1, 0.01)
    studies = LoadP(law), LoadQ(law), BranchOutages(1e-6), GeneratorOutages(1e-6)
    loads = pf.Loads(bus=[0], p=0.5), pf.Loads(bus=[0], q=0.5)
    assert len({digest(each) for each in (*studies, *loads, ([1], 2), (1, [2]))}) == 8


@pytest.mark.slow
def test_a_trained_proposal_is_no_part_of_the_digest(tmp_path):
    options = {"sampler": CrossEntropy(1, 128), "checkpoint": tmp_path / "run.npz"}
    pf.adequacy(GRID, OUTAGES, samples=256, chunk=64, **options)
    resumed = pf.adequacy(GRID, OUTAGES, samples=512, chunk=128, **options)
    unbroken = pf.adequacy(GRID, OUTAGES, samples=512, chunk=128, sampler=options["sampler"])
    np.testing.assert_allclose(resumed.edns, unbroken.edns, rtol=1e-9)
    assert np.load(options["checkpoint"])["version"] == 2
