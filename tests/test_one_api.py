"""The same idea has the same name in every study."""

import enum
import inspect

import jax
import numpy as np

import pfjax as pf
from pfjax.grid.results import AbstractResult
from pfjax.numerics.status import Status
from tests import public_api

PUBLIC = {
    f"{prefix}.{name}": member
    for prefix, _, members in public_api.modules()
    for name, member in members.items()
}


def classes(base):
    return {n: k for n, k in PUBLIC.items() if inspect.isclass(k) and issubclass(k, base)}


def test_statuses_share_a_base_and_their_words():
    statuses = {name: kind for name, kind in classes(enum.Enum).items() if name.endswith("Status")}
    assert len(statuses) >= 12
    for name, kind in statuses.items():
        members = kind.__members__
        assert issubclass(kind, Status), name
        assert list(kind) == list(range(len(kind))), name
        assert "NOT_CONVERGED" in members, name
        assert ("CONVERGED" in members) >= bool({"OPTIMAL", "FOUND", "TRACED"} & {*members}), name
        assert ("NO_POWER_FLOW" in members) >= bool({"NO_FLOW", "NO_BASE"} & {*members}), name


def test_every_result_says_how_it_ended():
    results = classes(AbstractResult)
    assert len(results) >= 30
    for name, kind in results.items():
        assert {"converged", "status"} <= dict(public_api.attributes(kind)).keys(), name
        assert kind._statuses in PUBLIC.values(), name


def test_a_status_reads_as_words_alone_and_in_a_batch():
    grid = pf.load("case9")
    solved = pf.power_flow(grid)
    failed = pf.power_flow(grid.with_loads(p=50 * np.asarray(grid.loads.p)))
    assert (solved.status_word, failed.status_word) == ("converged", "diverged")
    assert failed.status == pf.PowerFlowStatus.NOT_CONVERGED
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), solved, failed)
    assert batch.status_word.tolist() == ["converged", "diverged"]
