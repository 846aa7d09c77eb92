"""Clearing times, screening and unbalanced faults on the book's nine-bus system."""

import dataclasses

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax import dynamics as dy
from pfjax.dynamics.simulation import prepare
from tests.dynamics_examples import BUS_7, LINE_5_7, book_machines, nine_bus, reference

GRID = nine_bus()
pytestmark = pytest.mark.slow


def clearing(machines, branch=LINE_5_7, **options):
    options = {"open_branches": branch, "horizon": 1.9, "dt": 0.002, "resolution": 5e-5} | options
    return pf.critical_clearing_time(GRID, machines, BUS_7, **options)


@pytest.mark.parametrize("kind", ["classical", "salient"])
def test_the_clearing_times_of_example_7_3(kind):
    low, high = reference("example_7_3")["printed"][kind]["cct_s"]
    # The book's runs end at 2 s.
    horizon = 2 - low
    found = clearing(book_machines(kind == "salient"), horizon=horizon, longest=2.9 - horizon)
    assert low - 1e-4 <= found.cct_s < found.unstable_s <= high + 1e-4
    assert np.nanmax(found.spread[0]) <= np.pi < np.nanmax(found.spread[1])
    assert "Cleared at" in pf.plot(found).axes[0].get_legend().texts[0].get_text()


def test_a_search_may_find_no_boundary():
    heavy = clearing(book_machines().replace(h=1e4), dt=0.05)
    assert heavy.status == dy.ClearingStatus.ALWAYS_STABLE and heavy.cct_s == np.inf
    strict = clearing(book_machines(), dt=0.05, max_spread=0.4)
    assert strict.status == dy.ClearingStatus.NEVER_STABLE and strict.cct_s == 0


def test_screening_in_batches_brackets_the_clearing_time():
    options = {"open_branches": [LINE_5_7] * 4 + [-1], "horizon": 1.8, "batch": 2}
    times = [1 / 12, 0.16, 0.165, 0.4, 1e-9]
    screen = dy.screen_faults(GRID, book_machines(), [BUS_7] * 5, clearing_s=times, **options)
    assert screen.stable.tolist() == [True, True, False, False, True]
    np.testing.assert_allclose(np.degrees(screen.spread)[[0, 4]], [85.65788, 17.45994], atol=0.1)
    assert screen.tables()["faults"]["opened"].tolist() == ["3 (5-7)"] * 4 + [""]
    assert "3 stable, 2 unstable" in screen.summary() and pf.plot(screen).axes


def unbalanced(fault):
    options = {"phase": fault["phase"]}
    if fault["kind"].startswith("open"):
        options |= {"conductors": int(fault["kind"][-1]), "at_to_bus": True}
        return dy.OpenConductor(fault["branch_row"] - 1, 0.0, 0.1, **options)
    return dy.UnbalancedFault(fault["bus"] - 1, 0.0, 0.1, kind=fault["kind"], **options)


CASES = reference("unbalanced_faults")["recomputed"]


def test_simultaneous_faults_swing_as_in_a_phase_solution():
    events, times = [unbalanced(fault) for fault in CASES[-1]["faults"]], [0, 0.1, 0.5, 1.0]
    with pytest.warns(pf.CaseWarning, match="assumed"):
        found = pf.simulate(GRID, book_machines(), events, times=times, dt=0.001)
    np.testing.assert_allclose(
        np.degrees(found.angle)[1:], CASES[-1]["delta_deg_at_0.1_0.5_1.0"], atol=0.01
    )


@jax.jit
def nodal_equations(system):
    return system.jacobian().todense()[6:, 6:], system.g(system.x0, system.v0)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["faults"][-1]["kind"])
def test_the_voltages_at_inception_are_those_of_a_phase_solution(case):
    # Two faults that never come make every case the same program.
    idle = [dy.UnbalancedFault(7, 9.0), dy.OpenConductor(2, 9.0)]
    system = prepare(GRID, book_machines(), tuple(idle), None, dy.SequenceData())
    condition = system.condition
    for event in [*map(unbalanced, case["faults"]), *idle][:2]:
        condition = event.apply(condition, np.array(0.0))
    ports = jax.tree.map(np.asarray, condition.ports)
    jacobian, g = nodal_equations(
        dataclasses.replace(system, condition=condition._replace(ports=ports))
    )
    v = np.ravel(system.v0) - np.linalg.solve(jacobian, np.ravel(g))
    np.testing.assert_allclose(v, np.ravel(case["V1_at_inception"][:9]), rtol=0, atol=1e-9)
