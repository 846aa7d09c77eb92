"""Seeded damage to our own small feeders gives a grid or a `CaseError`, and nothing else."""

import json
import random
import re

import pytest

import pfjax as pf
from pfjax.io.threephase import load_three_phase
from tests.threephase.cases import DATA
from tests.threephase.opendss_sweep import FEEDERS, HEAD
from tests.threephase.test_power_grid_model import network

pytestmark = pytest.mark.filterwarnings("ignore::pfjax.CaseWarning")

ROUNDS = 60
_WORDS = [
    "",
    "0",
    "-1",
    "1e300",
    "1e-300",
    "nan",
    "x",
    "[",
    "[]",
    "=",
    "\n",
    "9",
    "@a",
    "\0",
    "100",
]
_VALUES = [None, 0, -1, 1e300, 0.5, "x", [], [1, 2], {}, True, 2**70, float("nan"), float("inf")]


def read_or_refuse(path, text):
    path.write_text(text)
    try:
        load_three_phase(path)
    except pf.CaseError as error:
        assert path.name in str(error)


def scripts():
    # A Solve before a change would compile a power flow for each damaged copy.
    yield re.sub(r"(?im)^solve.*", "", (DATA / "every_control.dss").read_text())
    for bases in FEEDERS.values():
        yield HEAD + bases[-1].replace("#", "").replace("$", "")


def test_damaged_scripts(tmp_path):
    draw = random.Random(0)
    for script in scripts():
        for _ in range(ROUNDS // 6):
            words = re.split(r"([ =\n\[\]])", script)
            for _ in range(draw.randint(1, 2)):
                first = len(words) - 80 if script.startswith(HEAD) else 0
                words[draw.randrange(first, len(words))] = draw.choice(_WORDS)
            text = "".join(words)
            read_or_refuse(tmp_path / "bad.dss", text[: -draw.randrange(40)] or text)


def test_damaged_datasets(tmp_path):
    draw, whole = random.Random(0), network()
    for _ in range(ROUNDS):
        kind = draw.choice([*whole["data"]])
        data = {name: whole["data"][name] for name in ("node", "source")}
        data[kind] = [dict(row) for row in whole["data"][kind][: None if kind in data else 2]]
        row = draw.choice(data[kind])
        row[draw.choice([*row])] = draw.choice(_VALUES)
        document = whole | {"data": data}
        if draw.random() < 0.15:
            part = draw.choice([document, data])
            part[draw.choice([*part])] = draw.choice(_VALUES)
        read_or_refuse(tmp_path / "bad.json", json.dumps(document))


@pytest.mark.parametrize("tail", ["", "\0" * 4096])
def test_a_dataset_that_is_cut_short_is_refused(tmp_path, tail):
    (tmp_path / "cut.json").write_text(json.dumps(network())[:5000] + tail)
    with pytest.raises(pf.CaseError, match=r"cut\.json"):
        load_three_phase(tmp_path / "cut.json")
