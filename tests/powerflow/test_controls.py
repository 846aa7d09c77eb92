"""Limits, remote control, regulators, a shared slack and ties.

A solved control, written back as fixed data, must give the same voltages in PYPOWER.
"""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfjax as pf
from tests.gradients import check_gradient
from tests.network_examples import Example
from tests.pypower_case import imbalance, pypower_flow

CASE14, CASE118 = pf.load("case14"), pf.load("case118")
BASE118 = pf.Voltages(CASE118.buses.vm, CASE118.buses.va)


def check_with_outputs_fixed(grid, solution):
    kind = np.where(np.asarray(grid.buses.kind) == 3, 3, 1)
    at_slack = np.asarray(solution.vm)[grid.generators.bus]
    fixed = grid.with_buses(kind=kind, vm=solution.vm, va=solution.va)
    fixed = fixed.with_generators(p=solution.generator_p, q=solution.generator_q, vm_set=at_slack)
    v, units, _, success = pypower_flow(fixed)
    assert success and solution.converged
    np.testing.assert_allclose(solution.v, v, atol=1e-7)
    np.testing.assert_allclose(solution.generator_p, units[:, 1] / grid.base_mva, atol=1e-6)
    assert imbalance(grid, solution) < 1e-7


def check_complementarity(grid, s):
    units, side = grid.generators, np.asarray(s.at_q_limit)
    limited = np.asarray(grid.buses.kind)[units.bus] == 2
    q, low, high = (np.asarray(v)[limited] for v in (s.generator_q, units.q_min, units.q_max))
    target = np.where(units.regulated_bus < 0, units.bus, units.regulated_bus)
    error, side = (np.asarray(s.vm)[target] - np.asarray(units.vm_set))[limited], side[limited]
    assert (q >= low - 1e-7).all() and (q <= high + 1e-7).all()
    np.testing.assert_allclose(q[side != 0], np.where(side > 0, high, low)[side != 0], atol=1e-7)
    np.testing.assert_allclose(error[side == 0], 0, atol=1e-8)
    assert (side * error <= 1e-7).all()


def test_the_reactive_limit_of_the_notes():
    notes = Example("notes5_variants")
    found = pf.power_flow(notes.grid().with_generators(q_max=[99, 3.2]), q_limits=True, tol=1e-12)
    np.testing.assert_allclose(found.vm, notes.recomputed["q_limit"]["vm"], atol=1e-9)
    np.testing.assert_array_equal(found.at_q_limit, [0, 1])


@jax.jit
@jax.vmap
def limited(p, q):
    return pf.power_flow(CASE118.with_loads(p=p, q=q), start=BASE118, q_limits=True)


def loads118(seed, deviation):
    factor = 1 + deviation * np.random.default_rng(seed).standard_normal((10, len(CASE118.loads)))
    return factor * np.asarray(CASE118.loads.p), factor * np.asarray(CASE118.loads.q)


@pytest.mark.kernel
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32), deviation=st.floats(0, 0.3))
def test_limits_end_neither_violated_nor_latched(seed, deviation):
    p, q = loads118(seed, deviation)
    batch = limited(p, q)
    for k in range(10):
        check_complementarity(CASE118, batch.member(k))
    check_with_outputs_fixed(CASE118.with_loads(p=p[0], q=q[0]), batch.member(0))


@pytest.mark.slow
def test_limits_on_the_portable_layer():
    p, q = loads118(0, 0.2)
    with pf.portable():
        portable = limited(p, q)
    np.testing.assert_array_equal(portable.at_q_limit, limited(p, q).at_q_limit)
    np.testing.assert_allclose(portable.generator_q, limited(p, q).generator_q, atol=1e-6)


def test_a_unit_pinned_at_the_start_is_released():
    heavy = pf.power_flow(CASE14.with_loads(q=3 * CASE14.loads.q), start="flat", q_limits=True)
    found = pf.power_flow(CASE14, start=heavy, q_limits=True)
    assert np.any(heavy.at_q_limit) and not np.any(found.at_q_limit)
    np.testing.assert_allclose(found.v, pypower_flow(CASE14)[0], atol=1e-7)


def test_units_of_one_bus_share_by_range_and_sum_to_its_injection():
    grid = pf.load("case24_ieee_rts")
    found, (_, units, _, _) = pf.power_flow(grid), pypower_flow(grid)
    np.testing.assert_allclose(found.generator_p, units[:, 1] / 100, atol=1e-7)
    np.testing.assert_allclose(found.generator_q, units[:, 2] / 100, atol=1e-7)
    assert imbalance(grid, found) < 1e-8


def remote_grid():
    """The units at buses 6 and 8 share bus 9, and the one at bus 2 regulates bus 4."""
    grid = CASE14.with_generators(regulated_bus=[-1, 3, -1, 8, 8])
    return grid.with_generators(vm_set=[1.06, 1.015, 1.01, 1.04, 1.04], q_max=[9, 9, 9, 0.3, 0.2])


def test_remote_control_with_and_without_limits():
    grid = remote_grid()
    found = pf.power_flow(grid, q_limits=True)
    np.testing.assert_allclose(np.asarray(found.vm)[[3, 8]], [1.015, 1.04], atol=1e-8)
    check_with_outputs_fixed(grid, found)
    tight = grid.with_generators(q_max=[9, 9, 9, 0.01, 0.02])
    pinned = pf.power_flow(tight, q_limits=True)
    np.testing.assert_array_equal(pinned.at_q_limit, [0, 0, 0, 1, 1])
    check_complementarity(tight, pinned)
    check_with_outputs_fixed(tight, pinned)


def test_distributed_slack_shares_by_participation():
    weights = np.array([0, 3, 1, 0, 2.0])
    grid = CASE14.with_generators(participation=weights).with_loads(p=1.2 * CASE14.loads.p)
    found = pf.power_flow(grid, distributed_slack=True)
    extra = np.asarray(found.generator_p - grid.generators.p)
    np.testing.assert_allclose(extra, weights / 6 * extra.sum(), atol=1e-9)
    assert extra.sum() > 0.5
    check_with_outputs_fixed(grid, found)


def regulated_grid(step=0.0, tap_min=0.8):
    return CASE14.replace(
        tap_regulators=pf.TapRegulators(
            branch=[7], bus=[6], vm_min=1.075, vm_max=1.09, tap_min=tap_min, tap_max=1.1, step=step
        ),
        shift_regulators=pf.ShiftRegulators(branch=[9], p_min=0.3, p_max=0.3),
        shunt_regulators=pf.ShuntRegulators(
            shunt=[0], bus=[13], vm_min=1.0, vm_max=1.03, b_min=-0.5, b_max=0.5
        ),
    )


def with_settings(grid, s):
    lines = grid.branches
    grid = grid.with_branches(
        tap=np.where(np.arange(20) == 7, s.regulated_tap, lines.tap),
        shift=np.where(np.arange(20) == 9, s.regulated_shift, lines.shift),
    )
    return grid.with_shunts(b=s.regulated_b)


def test_regulators_reach_their_bands_steps_and_stops():
    found = pf.power_flow(regulated_grid(), regulators=True)
    np.testing.assert_allclose(
        [found.vm[6], found.p_from[9], found.vm[13]], [1.075, 0.3, 1.03], atol=1e-6
    )
    stepped = pf.power_flow(regulated_grid(step=0.01), regulators=True)
    assert 1.075 <= stepped.vm[6] <= 1.09
    assert stepped.regulated_tap[0] == pytest.approx(np.floor(100 * found.regulated_tap[0]) / 100)
    stopped = pf.power_flow(regulated_grid(tap_min=0.97), regulators=True)
    assert stopped.regulated_tap[0] == 0.97 and stopped.vm[6] < 1.075
    for solution in (found, stepped, stopped):
        check_with_outputs_fixed(with_settings(regulated_grid(), solution), solution)


def tied_grid():
    """Ties 2-5 and 4-5, one of them at a PV bus, and a loop of three at buses 6, 12 and 13."""
    tie = np.isin(np.arange(20), [4, 6, 11, 12, 18])
    lines = CASE14.branches
    return CASE14.with_branches(r=lines.r * ~tie, x=lines.x * ~tie, tie=tie)


def test_ties_are_the_limit_of_small_impedances():
    grid = tied_grid()
    for closed in (True, np.arange(20) != 6):
        grid = grid.with_branches(closed=closed)
        found = pf.power_flow(grid)
        nearly = grid.with_branches(x=grid.branches.x + 1e-7 * grid.branches.tie, tie=False)
        v, _, lines, _ = pypower_flow(nearly)
        np.testing.assert_allclose(found.v, v, atol=1e-6)
        np.testing.assert_allclose(found.p_from, lines[:, 13] / 100, atol=1e-4)
        assert imbalance(grid, found) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, options",
    [
        (lambda: CASE14.with_generators(q_max=0.2), {"q_limits": True}),
        (remote_grid, {"distributed_slack": True}),
        (regulated_grid, {"regulators": True}),
        (tied_grid, {}),
    ],
    ids=["limits", "remote and shared slack", "regulators", "ties"],
)
def test_controls_under_vmap_and_grad(make, options):
    grid = make()

    def measure(values):
        def one(scale):
            changed = grid.with_loads(p=scale * values["p"])
            changed = changed.with_generators(vm_set=values["vm_set"], q_max=values["q_max"])
            s = pf.power_flow(changed, start=pf.Voltages(), tol=1e-11, **options)
            return s.losses + s.vm[9] + s.generator_q[1] + s.p_from[6] + s.regulated_tap.sum()

        return jax.vmap(one)(np.array([0.95, 1.0, 1.05])).sum()

    units = grid.generators
    check_gradient(
        measure,
        {"p": grid.loads.p, "vm_set": units.vm_set, "q_max": units.q_max},
        step=1e-6,
        rtol=1e-4,
    )
