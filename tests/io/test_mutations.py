"""Whatever is done to a valid file, reading it gives a result or a `CaseError` with its place."""

import io
import json
import re
import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import case9
from scipy.io import savemat

from pfjax import CaseError, CaseWarning, load, save
from pfjax.grid.origin import Origin
from pfjax.io import read_dyr, read_machines, read_outages, read_scenarios
from tests.io.random_raw import network, written

STATEMENTS = """\
mpc.gencost = [2 0 0 3 0.1 5 150 0; 1 0 0 2 0 0 80 900];
define_constants; [A, B] = idx_gen;
if mpc.baseMVA > 1, k = find(isinf(mpc.gen(:, QMAX))); mpc.gen(k, [4 5]) = [9 -9]' * 2^2; end
mpc.branch(end + 1, :) = mpc.branch(1, 1:end); mpc.branch(3, :) = [];
mpc.gen(1, 11:16) = [0 100 -80 80 -20 20]; mpc.gen(2, [4 9 10]) = [0 0 -20];
mpc.gen_name = {'a' 'ST' 'coal'; 'b' 'W3' 'wind'}; mpc.gentype = {'ST'; 'PV'};
mpc.dcline = [10 20 1 0 0 0 0]; mpc.storage = [20 0 0 1]; mpc.reserves.req = 60;
"""
PIECES = [
    *"[]{}():;,.'\"=+-*/^~&|%\n é\0",
    *["", "...", "%{\n", "[]", "{}", "{1}", "'a'", "0", "-1", "0.5", "1e308", "1e18", "NaN", "Inf"],
    *["end", "if", "function", "mpc", "mpc.bus", "mpc.bus_name", "true", "zeros(0, 3)", "sum"],
]
PIECES += ["Q", "\n0\n", "-999", "1e-320", "2", "3", "4", "35", "9" * 30, "\t", "1,5", "@!", "²"]
JSON_VALUES = [None, True, -1, 0, 0.5, 1e308, 10**30, "", "x", [], [[1]], {}, {"_object": "{"}]
# These are faults of the file as a whole.
WITHOUT_LINE = (
    "has no |is empty|binary file|no such struct|several cases|No generator|no line begins|"
    "no rows|rows below its header|sets nothing|there is a column|damaged utf"
)
DEVICES = (
    *("0 / end of two-terminal DC", "'L', 1, 10, -50, 250\n" + "10, 1, 20, 20, 0, 0, 230, 1\n" * 2),
    *("0 / end of VSC DC", "'V', 1, 5\n10, 1, 2, 100, 1, 100\n50, 2, 1, 19.7, 1.03, 100\n"),
    *("0 / end of impedance correction", "4, 0.9, 0.8, 1.0, 1.0, 1.1, 1.4\n"),
    *("0 / end of multi-section lines", "10, 30, '&1', 1, 20\n"),
    *("0 / end of areas", "2, 20, -50.0, 5.0, 'EAST'\n"),
    *("0 / end of FACTS", "'UPFC', 30, 40, 1, 12, 3, 1.0, 10\n"),
    "0 / end of multi-terminal DC",
    "'M', 2, 3, 1, 1, 20\n10, 1, 20, 9, 0, 5, 230,,,,,, 30\n20, 1, 20, 9, 0, 5, 230,,,,,, 250\n"
    "1, 10,,,, 3\n2, 20\n3, 0,,,, 0, 1.5\n1, 2, '1', 1, 4\n",
)
STUDY_TABLES = {
    read_outages: "kind,row,failures_per_year,repair_hours\nbranch,9,0.5,10\ngenerator,2,4,50\n",
    read_machines: "bus;id;h_s;d_pu;xd_transient_pu\n3;1;3,01;;0,18\n1;;23,64;2;0,06\n",
    read_scenarios: "hour,load_scale,load_5_mw,generator_2_mw\n0,0.5,45,80\n1,1,180,90\n",
}


@pytest.fixture(params=[40, pytest.param(300, marks=pytest.mark.slow)])
def repeat(request):
    """Runs a function of a random generator many times, or `1 / cost` as many."""

    def repeat(function, cost=1):
        @settings(max_examples=request.param // cost)
        @given(st.randoms(use_true_random=True))
        def attempt(random):
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                warnings.simplefilter("ignore", CaseWarning)
                function(random)

        attempt()

    return repeat


def mutated(text, random):
    words = re.findall(r"[\w.]+| +|\W", text)
    for _ in range(random.choice([1, 1, 2, 3])):
        start = random.randint(0, len(words))
        if random.random() < 0.5:  # a number for another, which goes deeper than bad syntax
            numbers = [at for at, word in enumerate(words) if word[:1].isdigit()] or [0]
            start, length = random.choice(numbers), 1
            piece = random.choice([piece for piece in PIECES if piece[-1:].isdigit()])
        else:
            length = random.choice([0, 1, 1, 1, 3, 30, len(words)])
            piece = random.choice(PIECES)
        words[start : start + length] = [piece]
    return "".join(words)


def damaged(data, random):
    data = bytearray(data)
    for _ in range(random.randint(1, 3)):
        data[random.randrange(len(data))] = random.choice([0, 1, 14, 255, random.randrange(256)])
    return data[: random.randrange(len(data))] if random.random() < 0.1 else data


def assert_read_or_located(path, content, read=load):
    is_text = isinstance(content, str)
    path.write_bytes(content.encode() if is_text else content)
    try:
        assert read(path) is not None
    except CaseError as error:
        place = re.match(rf"{re.escape(str(path.parent))}(/\w+\.\w+)?:(\d*)", str(error))
        assert place, error
        if place[2] and place[1] == f"/{path.name}":
            assert 1 <= int(place[2]) <= max(content.count("\n") + 1, 4)
        elif is_text and not place[2]:
            assert re.search(WITHOUT_LINE, str(error)), error


def test_matpower(tmp_path, repeat, tiny):
    text = tiny + "mpc.bus_name = {'Zürich'; 'b'; '€'};\n" + STATEMENTS
    repeat(lambda random: assert_read_or_located(tmp_path / "a.m", mutated(text, random)))


@pytest.mark.parametrize("name", ["valley30.raw", "valley33.raw", "valley35.raw", "valley.cdf"])
def test_records(tmp_path, repeat, sample, name):
    edits = [f"{text}0" if at % 2 else text for at, text in enumerate(DEVICES)]
    text = sample(name, *edits, "17, 0,", "17, 4,") if "33" in name else sample(name)
    repeat(lambda random: assert_read_or_located(tmp_path / name, mutated(text, random)), cost=2)


@pytest.mark.parametrize("revision", [31, 36])
def test_random_raw_files(tmp_path, repeat, revision):
    text = written(network(revision, size=8), revision, np.random.default_rng(0))
    repeat(lambda random: assert_read_or_located(tmp_path / "a.raw", mutated(text, random)), 4)


def test_dyr(tmp_path, repeat, sample):
    text, path = sample("valley.dyr"), tmp_path / "a.dyr"
    repeat(lambda random: assert_read_or_located(path, mutated(text, random), read_dyr))


@pytest.mark.parametrize("read", STUDY_TABLES)
def test_tables_of_studies(tmp_path, repeat, read):
    grid, text, path = load("case9"), STUDY_TABLES[read], tmp_path / "a.csv"
    repeat(lambda r: assert_read_or_located(path, mutated(text, r), lambda p: read(p, grid)))


def test_folder_of_tables(tmp_path, repeat, load_text, sample, tiny):
    grid = load_text(sample("valley.cdf"), "v.cdf")
    costs = load_text(
        tiny
        + "mpc.gen(3, :) = mpc.gen(2, :); mpc.gencost = ones(3, 1) * ROW;".replace(
            "ROW", "[1 0 0 2 0 0 80 900]"
        )
    ).costs
    save(grid.replace(costs=costs, origin=Origin()), tmp_path / "grid")
    texts = {path: path.read_text("utf-8") for path in sorted((tmp_path / "grid").iterdir())}

    def attempt(random):
        path = random.choice([*texts])
        try:
            assert_read_or_located(path, mutated(texts[path], random))
        finally:
            path.write_text(texts[path], "utf-8")

    repeat(attempt, cost=2)


def test_workbook(tmp_path, repeat):
    save(load("case9"), path := tmp_path / "a.xlsx")
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}

    def attempt(random):
        chosen = random.choice([name for name in parts if "theme" not in name])
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for name, text in parts.items():
                archive.writestr(name, mutated(text, random) if name == chosen else text)
        content = damaged(whole, random) if random.random() < 0.2 else file.getvalue()
        assert_read_or_located(path, content)

    repeat(attempt, cost=4)


@pytest.mark.parametrize("version", ["4", "5"])
def test_mat(tmp_path, repeat, version):
    case = {"mpc": case9() | {"bus_name": [*"abcdefghi"]}} if version == "5" else case9()
    savemat(file := io.BytesIO(), case, format=version)
    repeat(lambda r: assert_read_or_located(tmp_path / "a.mat", damaged(file.getvalue(), r)), 2)


@pytest.mark.slow
def test_pandapower(tmp_path, repeat):
    pandapower = pytest.importorskip("pandapower")
    from tests.io.pandapower_nets import everything

    whole = json.loads(pandapower.to_json(everything()))["_object"]
    frames = {n: t for n, t in whole.items() if isinstance(t, dict) and "orient" in t}
    used = [name for name, table in frames.items() if '"data":[[' in table["_object"]]

    def attempt(random):
        name, value = random.choice(used), random.choice(JSON_VALUES)
        table = json.loads(whole[name]["_object"])
        entries = random.choice([table["index"], table["columns"], *table["data"] * 4])
        entries[random.randrange(len(entries))] = value
        change = {name: whole[name] | {"_object": json.dumps(table)}}
        if random.random() < 0.2:
            change = {random.choice([*whole]): value}
        assert_read_or_located(tmp_path / "a.json", json.dumps(whole | change).encode())

    repeat(attempt, cost=20)
