"""Building a grid from arrays, and what it refuses."""

import jax
import numpy as np
import pytest

import pfjax as pf


def build(**changes):
    columns = {
        "buses": {"id": [7, 3, 40], "kind": [3, 1, 2], "name": ["<b>North", "Süd", ""]},
        "branches": {"from_bus": [0, 1], "to_bus": [1, 2], "x": 0.1},
        "generators": {"bus": [0, 2, 2], "p": 0.2},
        "loads": {"bus": [1], "p": 0.5},
    }
    kinds = {
        "buses": pf.Buses,
        "branches": pf.Branches,
        "generators": pf.Generators,
        "loads": pf.Loads,
    }
    return pf.Grid(**{t: kinds[t](**given | changes.get(t, {})) for t, given in columns.items()})


def test_results_speak_in_the_users_ids_and_names():
    grid = build()
    assert grid.bus_index([40, 7]).tolist() == [2, 0]
    solution = pf.power_flow(grid)
    tables = solution.tables()
    assert tables["buses"].loc[3, "name"] == "Süd"
    np.testing.assert_allclose(tables["generators"]["p_mw"], [10, 20, 20], atol=1e-6)
    assert "&lt;b&gt;North" in solution._repr_html_() and "<b>" not in solution._repr_html_()


def test_values_are_leaves_and_connections_are_structure():
    grid = build()
    assert jax.tree.structure(grid.with_branches(closed=False, x=2)) == jax.tree.structure(grid)
    assert jax.tree.structure(grid.with_loads(bus=[2])) != jax.tree.structure(grid)
    with pytest.raises(pf.CaseError, match="structure and cannot be traced"):
        jax.jit(lambda bus: grid.with_loads(bus=bus))(np.array([1]))


@pytest.mark.parametrize(
    "table, columns, message",
    [
        ("buses", {"id": [7, 3, 7]}, "bus 7 appears twice"),
        ("buses", {"kind": [3, 1, 5]}, "bus 40 has kind 5"),
        ("buses", {"kind": 1}, "No generator is in service on a slack or PV bus"),
        ("branches", {"to_bus": [1, 40]}, "Give a position counted from 0, not an id"),
        ("branches", {"to_bus": [1, 1]}, r"branch 2 \(3-3\) joins a bus to itself"),
        ("branches", {"x": [0.1, np.nan]}, r"branch 2 \(3-40\) has x = nan"),
        ("branches", {"x": 0, "tap": 1.1}, "zero impedance and a tap"),
        ("branches", {"x": [1, 2, 3]}, r"has shape \(3,\), but there are 2 rows"),
        ("generators", {"regulated_bus": [-1, 1, -1]}, "generator 2 at bus 40 regulates another"),
        ("loads", {"p": 1j}, "must be real"),
        ("loads", {"bus": [0.5]}, "whole numbers"),
    ],
)
def test_a_fault_names_its_element(table, columns, message):
    with pytest.raises(pf.CaseError, match=message):
        build(**{table: columns})


def test_slips_in_a_change_get_a_hint():
    with pytest.raises(pf.CaseError, match="Did you mean 'closed'"):
        build().with_branches(close=True)
    with pytest.raises(pf.CaseError, match=r"jax\.vmap"):
        build().with_loads(p=np.ones((5, 1)))
