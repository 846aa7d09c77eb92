"""What each release offered, answered and wrote still holds. Each wrote its own folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pfjax as pf
from tests import public_api

RELEASES = Path(__file__).parent / "data" / "released"
COMMANDS = [
    pytest.param(folder, name, line, id=f"{folder.name}-{name}")
    for folder in sorted(RELEASES.iterdir())
    for name, line in json.loads((folder / "commands.json").read_text()).items()
]
# Wording and counts of steps may change, and so may what is left of a converged mismatch.
FREE = {"summary", "explanation", "notes", "iterations", "steps", "mismatch_pu"}

each_release = pytest.mark.parametrize("folder", sorted(RELEASES.iterdir()), ids=lambda f: f.name)


def differences(stored, found, place=""):
    """Where `found` lacks a stored key, or has another value."""
    if isinstance(stored, dict) and isinstance(found, dict):
        for key, value in stored.items():
            if key not in found:
                yield f"{place}.{key} is gone"
            elif key not in FREE:
                yield from differences(value, found[key], f"{place}.{key}")
    elif isinstance(stored, list) and isinstance(found, list) and len(stored) == len(found):
        for at, pair in enumerate(zip(stored, found, strict=True)):
            yield from differences(*pair, f"{place}[{at}]")
    elif found != (pytest.approx(stored, 1e-6, 1e-6) if isinstance(stored, float) else stored):
        yield f"{place} was {stored!r:.60}, and is {found!r:.60}"


def changes(run_pfjax, folder, name, line, *more):
    status, printed, error = run_pfjax(*line.split(), *more, "--json")
    assert status == 0, error
    stored = json.loads((folder / "answers" / f"{name}.json").read_text())
    return list(differences(stored, json.loads(printed)))


def test_a_changed_answer_is_noticed():
    stored = {"a": [{"b": 1.0, "c": "x"}], "d": None}
    assert list(differences(stored, {"a": [{"b": 1 + 1e-9, "c": "x", "new": 2}], "d": None})) == []
    assert len(list(differences(stored, {"a": [{"b": 1.001, "c": "y"}]}))) == 3


@each_release
def test_every_name_argument_and_flag_exists(folder):
    promised = public_api.recorded(folder / "public_api.txt")
    assert public_api.lacking(promised, public_api.surface()) == []


@pytest.mark.parametrize(("folder", "name", "line"), COMMANDS)
def test_a_command_gives_its_stored_answer(run_pfjax, monkeypatch, folder, name, line):
    monkeypatch.chdir(folder)
    assert changes(run_pfjax, folder, name, line) == []


@each_release
@pytest.mark.parametrize("name", ["montecarlo", "adequacy"])
def test_a_stored_checkpoint_resumes(run_pfjax, tmp_path, folder, name):
    copy = shutil.copyfile(folder / f"{name}.npz", tmp_path / "run.npz")
    line = json.loads((folder / "commands.json").read_text())[name]
    assert changes(run_pfjax, folder, name, line, "--checkpoint", copy) == []


@each_release
def test_stored_tables_and_workbook_hold_one_grid(folder):
    tables, workbook = (pf.load(folder / name).tables() for name in ("tables", "workbook.xlsx"))
    assert tables.keys() == workbook.keys() >= {"svc", "costs"}
    for name, rows in tables.items():
        for column in rows.columns():
            np.testing.assert_array_equal(getattr(rows, column), getattr(workbook[name], column))
