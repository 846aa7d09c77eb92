import numpy as np
import pytest

import pfjax as pf
from pfjax.security.outages import without
from tests.gradients import check_gradient
from tests.pypower_case import pypower_flow

GRID = pf.load("case30")
Status = pf.PowerFlowStatus


def test_each_single_outage_matches_pypower():
    outages = pf.Outages.combinations(GRID, generators=None)
    found = pf.contingency_analysis(GRID, outages)
    np.testing.assert_array_equal(found.status[:41] == Status.ISLANDED, pf.security.bridges(GRID))
    for k, lost in enumerate(zip(outages.branches, outages.generators, strict=True)):
        grid = without(GRID, *lost)
        live = np.asarray(pf.power_flow(grid).energised)
        v, _, lines, _ = pypower_flow(grid.with_buses(kind=np.where(live, grid.buses.kind, 4)))
        loading = np.hypot(lines[:, [13, 15]], lines[:, [14, 16]]).max(axis=1) / 100
        loading /= np.asarray(GRID.branches.rating)
        assert found.vm_min[k] == pytest.approx(np.abs(v[live]).min(), abs=1e-7)
        assert found.worst_loading[k] == pytest.approx(loading.max(), abs=1e-6)
        assert found.overloads[k] == (loading > 1).sum()
    assert found.lost_load[33] == pytest.approx(0.035)
    assert found.lost_generation[15] == pytest.approx(0.37)
    assert found.tables()["outages"]["severity"].is_monotonic_decreasing


def test_lists_of_outages():
    pairs = pf.Outages.combinations(GRID, 2, branches=[4, 6], generators=[1])
    own = pf.Outages.of(GRID, [{"branches": [0, 1, 2]}, {"generators": [5]}])
    both = pairs + own
    lost = [
        [sorted(set(row) - {-1}) for row in t.tolist()] for t in (both.branches, both.generators)
    ]
    assert lost == [[[4, 6], [4], [6], [0, 1, 2], []], [[], [1], [1], [], [5]]]
    with pytest.raises(pf.CaseError, match="from 0 to 40"):
        pf.Outages.of(GRID, [{"branches": [41]}])
    with pytest.raises(pf.CaseError, match="'lines'"):
        pf.Outages.of(GRID, [{"lines": [1]}])


@pytest.mark.slow
def test_divergence_is_apart_from_islanding():
    found = pf.contingency_analysis(pf.load("tests/data/mpsa5.m"))
    assert found.status.tolist() == [Status.DIVERGED] * 3 + [Status.ISLANDED] * 2
    assert np.isnan(found.vm_min[:4]).all() and not found.converged[:4].any()


@pytest.mark.slow
def test_the_gradient_of_the_severity():
    def severity(p):
        found = pf.contingency_analysis(GRID.with_loads(p=p), start=pf.Voltages(), tol=1e-11)
        return found.severity.sum() + found.vm_min.sum()

    check_gradient(severity, GRID.loads.p, step=1e-7)


def test_load_beyond_the_capacity_of_an_island_is_lost():
    grid = pf.Grid(
        buses=pf.Buses(id=[1, 2, 3], kind=[3, 1, 2]),
        branches=pf.Branches(from_bus=[0, 1], to_bus=[1, 2], x=[0.1, 0.03]),
        generators=pf.Generators(bus=[0, 2, 0], p=[0, 0.02, 0], p_max=[3, 0.03, 0.3], q_max=0.01),
        loads=pf.Loads(bus=[1, 2], p=[0.25, 0.15]),
    )
    found = pf.contingency_analysis(grid, pf.Outages.combinations(grid, generators=None))
    np.testing.assert_allclose(found.lost_load, [0.37, 0.15, 0.07, 0, 0], atol=1e-7)
    np.testing.assert_allclose(found.p_excess, [0.37, 0, 0.08, 0, 0], atol=1e-7)
    assert found.ranking[:3].tolist() == [0, 1, 2]
    assert "overloads were not checked" in str(found) and "beyond an active" in str(found)


def test_an_element_of_several_rows_is_one_outage():
    legs = {"from_bus": [0, 3, 3, 0, 4, 4], "to_bus": [3, 1, 2, 4, 1, 2], "x": 0.1}
    grid = pf.Grid(
        buses=pf.Buses(id=range(5), kind=[3, 1, 1, 1, 1]),
        branches=pf.Branches(**legs, element=[1, 1, 1, 2, 2, 2], name="T", rating=0.9),
        generators=pf.Generators(bus=[0]),
        loads=pf.Loads(bus=[2], p=1.0),
    )
    found = pf.contingency_analysis(grid)
    assert found.names() == ["T (rows 1, 2, 3)", "T (rows 4, 5, 6)"]
    assert (found.status == Status.CONVERGED).all() and found.new_violations.tolist() == [2, 2]
    np.testing.assert_allclose(found.vm_min, np.sqrt(0.5 + np.sqrt(0.25 - 0.2**2)))
    assert pf.Outages.combinations(grid, branches=[4]).branches.tolist() == [[3, 4, 5]]
