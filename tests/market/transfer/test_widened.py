"""Fixed units, current ratings, whole elements and phase shifts, on rings with closed forms."""

import warnings

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax.market import TransferStatus, correct_overloads, transfer_upgrades
from pfjax.security import ScreeningStatus, dc_screening, lodf
from tests.gradients import check_gradient

# Two thirds of a transfer from bus 1 to bus 3 take the direct line, and a third of one from bus 2.
RING = pf.Grid(
    buses=pf.Buses(id=[1, 2, 3], kind=[3, 1, 1]),
    branches=pf.Branches(
        from_bus=[0, 0, 1], to_bus=[2, 1, 2], x=0.1, rating=[1, 9, 9], rated_by_current=True
    ),
    generators=pf.Generators(bus=[0, 1, 2], p_min=-1, p_max=9, holds_voltage=[True, False, False]),
    loads=pf.Loads(bus=[2], p=0.0),
)
# A three-winding transformer around bus 4, and two lines that reach its other buses without it.
STAR = pf.Grid(
    buses=pf.Buses(id=[1, 2, 3, 4], kind=[3, 1, 1, 1]),
    branches=pf.Branches(
        from_bus=[0, 0, 0, 1, 2],
        to_bus=[1, 2, 3, 3, 3],
        x=[0.3, 0.3, 0.1, 0.1, 0.1],
        rating=[9, 1, 9, 9, 9],
        element=[0, 0, 7, 7, 7],
    ),
    generators=pf.Generators(bus=[0]),
    loads=pf.Loads(bus=[1, 2], p=[0.2, 0.6]),
)


def test_a_shift_that_is_left_out_is_told():
    shifted = RING.with_branches(shift=[0, np.radians(3), 0])
    with pytest.warns(pf.CaseWarning, match="123.82 MW, not 150.00 MW") as said:
        found = pf.transfer_capability(shifted, 0, 2)
    assert len(said) == 1 and "123.82 MW" in str(found)
    with warnings.catch_warnings(action="error"):
        slight = pf.transfer_capability(RING.with_branches(shift=[0, 1e-3, 0]), 0, 2)
    assert "leaves out" not in str(slight)
    with pytest.warns(pf.CaseWarning, match="further 17.5% of its rating"):
        correct_overloads(shifted.with_loads(p=1.5))


def test_a_tap_that_is_left_out_is_told_after_jit():
    """The tap makes the direct line's share 0.2 / (0.2 + 0.09)."""
    solve = jax.jit(lambda grid: pf.transfer_capability(grid, 0, 2))
    assert "145.00 MW, not 150.00 MW" in str(solve(RING.with_branches(tap=[0.9, 1, 1])))


def test_current_ratings_count_with_their_scales():
    grid = RING.with_branches(current_scale_to=1.25)
    found = pf.transfer_capability(grid, 0, 2)
    np.testing.assert_allclose([found.atc, found.loading[0]], [1.2, 1])
    assert "No branch rating" not in str(found)
    assert "No branch rating was checked" in str(pf.transfer_capability(grid, 0, 2, limits=[]))
    assert dc_screening(grid.with_loads(p=0.6)).worst_loading[1] == pytest.approx(0.75)


def test_a_fixed_unit_neither_sends_nor_relieves():
    grid = RING.with_generators(dispatchable=[True, False, True], p=[0, -0.3, 0])
    found = pf.transfer_capability(grid, 1, 2)
    assert (found.atc, found.status) == (0, TransferStatus.CAPACITY)
    charging = grid.with_generators(dispatchable=True, p_max=[9, 0.5, 9])
    assert pf.transfer_capability(charging, 1, 2).atc == pytest.approx(0.8)
    loaded = RING.with_loads(p=1.8).with_generators(dispatchable=[True, True, False])
    with pytest.warns(pf.CaseWarning, match="leaves out"):
        moves = correct_overloads(loaded.with_branches(shift=[0, 0.1, 0]))
    np.testing.assert_allclose(moves.redispatch, [-0.6, 0.6, 0], atol=1e-9)


def test_a_fixed_slack_still_balances():
    grid = RING.with_loads(p=0.3).with_generators(dispatchable=[False, True, True])
    assert pf.transfer_capability(grid, 1, 2).atc == pytest.approx(2.4)
    assert pf.transfer_capability(grid, 0, 2).status == TransferStatus.CAPACITY


def test_a_transfer_loses_a_transformer_whole():
    found = pf.transfer_capability(STAR, 0, 2, outages=[2])
    assert found.atc == pytest.approx(0.4)
    assert "with branch 3 (1-4) + 4 (2-4) + 5 (3-4) out" in found.cause()


def test_screening_loses_a_transformer_whole():
    found = dc_screening(STAR)
    np.testing.assert_array_equal(found.branch, [0, 1, 2])
    assert found.worst_loading[2] == pytest.approx(0.6)
    assert found.base_index + found.index_change[2] == pytest.approx(0.6**2 + (0.2 / 9) ** 2)
    alone = dc_screening(STAR.with_branches(closed=[False, True, True, True, True]))
    assert alone.status[2] == ScreeningStatus.ISLANDED
    with pytest.warns(pf.CaseWarning, match="Branch 3 is part of an element"):
        lodf(STAR)


def test_charging_beside_a_generator_is_traced_as_a_load():
    grid = RING.replace(generators=RING.generators.replace(bus=[0, 1, 1]))
    flow = np.array([0, 0, 0.7])
    trace = pf.trace_power(grid, pf.market.ActiveFlows(flow, -flow, np.array([0, 1, -0.3])))
    np.testing.assert_allclose([trace.generation, trace.load], [[0, 1, 0], [0, 0.3, 0.7]])


@pytest.mark.slow
def test_the_ac_transfer_meets_a_units_own_limits():
    """A lossless line at unity power factor carries V·√(1 − V²)/x."""
    line = RING.with_branches(closed=[True, True, False], rating=np.inf)
    grid = line.with_generators(vm_min=[1, 0, 0.98], vm_max=[1, 2, 2])
    found = pf.transfer_capability(grid, 0, 2, method="ac")
    assert found.status == TransferStatus.VOLTAGE
    assert found.atc == pytest.approx(9.8 * np.sqrt(1 - 0.98**2), rel=1e-6)
    fixed = grid.with_generators(dispatchable=[True, False, True])
    assert pf.transfer_capability(fixed, 1, 2, method="ac").atc == 0


@pytest.mark.slow
def test_upgrades_leave_fixed_units_alone():
    grid = RING.with_generators(dispatchable=[True, False, False])
    assert "dispatch" not in set(transfer_upgrades(grid, 0, 2).ranking()["kind"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["atc1", "atc2-lp"])
def test_the_second_derivative_by_a_reactance(method):
    """With the way round fixed at 0.2, the ATC is 1 + x / 0.2, and x is 1 / b."""

    def atc(b):
        grid = RING.with_branches(x=0.1 + np.array([1, 0, 0]) * (1 / b - 0.1))
        grid = grid.with_generators(dispatchable=[True, False, False])
        return pf.transfer_capability(grid, 0, 2, method=method, convention="matpower").atc

    assert jax.jit(jax.hessian(atc))(10.0) == pytest.approx(10 / 10**3, rel=1e-5)


@pytest.mark.slow
def test_what_has_no_derivative_raises():
    def found(p, method):
        return pf.transfer_capability(RING.with_loads(p=p), 0, 2, method=method)

    for derivative in (
        jax.hessian(lambda p: found(p, "atc2").atc),
        jax.hessian(lambda p: found(p, "ac").atc),
        jax.grad(lambda p: found(p, "ac").vm[2]),
        jax.grad(lambda p: pf.stochastic.monte_carlo_transfer(RING.with_loads(p=p), 0, 2).atc.mean),
    ):
        with pytest.raises(NotImplementedError, match="derivative"):
            jax.eval_shape(derivative, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["screening", "tracing"])
def test_second_derivatives_agree_with_differences(name):
    def value(x):
        grid = STAR.with_branches(x=x, rating=[np.inf, 1, 2, 3, 4])
        if name == "screening":
            return dc_screening(grid).index_change @ np.array([1.0, 2, 3])
        flow = pf.security.dc_outage(grid, 0).flow
        lossy = pf.market.ActiveFlows(flow, 0.1 * flow**2 - flow, np.ones(1))
        return pf.trace_power(grid, lossy).loss_to_loads[1]

    check_gradient(lambda x: jax.grad(value)(x) @ np.arange(5.0), STAR.branches.x, step=1e-6)
