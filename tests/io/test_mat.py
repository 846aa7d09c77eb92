import io

import numpy as np
import pytest
from pypower.api import case9
from scipy.io import savemat
from scipy.sparse import csc_array

from pfjax import CaseError, CaseWarning, load, save
from pfjax.io.matpower import mat


def packed(variables, **options):
    savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def two_buses():
    return {
        "version": "2",
        "baseMVA": np.uint8(100),
        "bus": np.array(
            [[1, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 2, 0], [2, 1, 7, 2, 0, 0, 1, 1, 0, 20, 1, 2, 0]],
            np.int16,
        ),
        "gen": [1, 0, 0, 9, -9, 1, 100, 1, 50, 0],
        "branch": csc_array([[1, 2, 0, 0.25, 0, 0, 0, 0, 0, 0, 1, -360, 360]]),
        "bus_name": np.array([["Zürich"], ["Bern"]], object),
    }


@pytest.mark.parametrize(
    "content",
    [
        packed({"mpc": case9()}),
        packed({"anything": case9(), "note": "text"}, do_compression=True),
        packed(case9()),
        packed(case9(), format="4"),
    ],
    ids=["struct", "compressed", "loose", "version 4"],
)
def test_every_way_to_save_a_case(load_text, assert_same_network, content):
    grid, expected = load_text(content, "CASE.MAT"), load("case9")
    assert_same_network(
        grid.with_generators(p=0, q=0, vm_set=1), expected.with_generators(p=0, q=0, vm_set=1)
    )


def test_single_rows_integers_sparse_tables_and_names(load_text, tmp_path):
    case = two_buses() | {"info": {"by": "us", "list": np.array([["a", 2.0]], object)}}
    with pytest.warns(CaseWarning, match="not modelled: info"):
        grid = load_text(packed({"mpc": case}), "no suffix")
        save(grid, tmp_path / "again.m")
        again = load(tmp_path / "again.m")
    assert again.buses.name.tolist() == ["Zürich", "Bern"]
    assert (grid.loads.p.tolist(), grid.branches.x.tolist()) == ([0.07], [0.25])


def nested(depth):
    return {"inner": nested(depth - 1)} if depth else 1.0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file" + bytes(600), "save -v7"),
        (b"# Created by Octave 9.1\n", "save -v7"),
        (packed({"mpc": case9()})[:900], "cut short"),
        (packed({"a": case9(), "b": case9()}), r"several cases \(a, b\)"),
        (packed({"x": [1, 2]}), "has no baseMVA"),
        (packed({"x": nested(60)}), "nested over the limit"),
        (b"", "not a readable MAT file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_a_case(load_text, content, message):
    with pytest.raises(CaseError, match=rf"a\.mat: .*{message}"):
        load_text(content, "a.mat")


def test_unpacked_size_is_limited(load_text, monkeypatch):
    monkeypatch.setattr(mat, "MAX_UNPACKED", 1000)
    with pytest.raises(CaseError, match="unpacks to over"):
        load_text(packed({"mpc": case9()}, do_compression=True), "a.mat")


@pytest.mark.filterwarnings("ignore::pfjax.CaseWarning")
def test_any_damaged_tag_gives_a_grid_or_an_error(tmp_path):
    clean, path, refused = packed({"mpc": two_buses()}), tmp_path / "a.mat", 0
    for at in range(128, len(clean), 4):
        for value in (14, 200):
            path.write_bytes(clean[:at] + bytes([value]) + clean[at + 1 :])
            try:
                assert len(load(path).buses) == 2
            except CaseError:
                refused += 1
    assert refused > 100
