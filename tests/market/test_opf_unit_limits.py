"""Fixed units, units' own voltages and curves, current ratings and open ends, in closed form."""

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax.market import Bids, OptimalFlowStatus, manage_congestion

INF = np.inf
# A cheap unit at bus 1 feeds a load at bus 2, which has a dear unit and a fixed one. A second
# line hangs from bus 2. The first unit's curve is wide until a test narrows it.
GRID = pf.Grid(
    buses=pf.Buses(id=[1, 2], kind=[3, 2]),
    branches=pf.Branches(
        from_bus=[0, 0],
        to_bus=[1, 1],
        x=[1e-4, 0.1],
        closed=[True, False],
        open_end=["", "from"],
        rated_by_current=True,
    ),
    generators=pf.Generators(
        bus=[0, 1, 1],
        p_max=2.0,
        q_min=[-2, 0, -1],
        q_max=[2, 0, 1],
        holds_voltage=[True, True, False],
        dispatchable=[True, True, False],
    ),
    loads=pf.Loads(bus=[1], p=1.0, q=0.5),
    capability_curves=pf.CapabilityCurves(generator=[0] * 3, p=[0, 0.5, 1], q_min=-2, q_max=2),
    costs=pf.Costs(coefficients=[[0, 1000], [0, 4000], [0, 100]]),
)


def with_curve(**columns):
    return GRID.replace(capability_curves=GRID.capability_curves.replace(**columns))


def test_a_fixed_unit_keeps_its_output_though_it_is_cheapest():
    grid = GRID.with_generators(p=[0, 0, -0.2], q=[0, 0, 0.1])
    best = pf.optimal_power_flow(grid)
    np.testing.assert_allclose(best.generator_p, [1.2, 0, -0.2], atol=1e-6)
    np.testing.assert_allclose(best.generator_q, [0.4, 0, 0.1], atol=1e-3)
    assert best.shadow_prices.fixed_p[2] == pytest.approx(900)
    assert "fixed P of generator 3" in str(best)
    assert "No branch has a rating" in str(best)
    np.testing.assert_allclose(pf.optimal_power_flow(grid, dc=True).objective, 1180)


def test_a_fixed_unit_that_holds_voltage_may_change_its_q():
    grid = GRID.with_generators(holds_voltage=True, q_min=[0, 0, -1], q_max=[0, 0, 1])
    best = pf.optimal_power_flow(grid)
    np.testing.assert_allclose([best.generator_p[2], best.generator_q[2]], [0, 0.5], atol=1e-3)


def test_a_capability_curve_limits_the_output():
    best = pf.optimal_power_flow(with_curve(q_max=[0.7, 0.6, 0.2]))
    assert best.generator_p[0] == pytest.approx(0.625, abs=1e-3)
    assert best.shadow_prices.capability[0] == pytest.approx(3000 / 0.8, rel=1e-3)
    assert "capability curve's q_max of generator 1" in str(best)
    absorbing = with_curve(q_min=[-0.7, -0.6, -0.2]).with_loads(q=-0.5)
    assert pf.optimal_power_flow(absorbing).binding.capability[0] == -1


def test_a_curve_that_is_not_convex_cuts_off_nothing():
    """The first segment's line would allow 37.5 MW alone."""
    with pytest.warns(pf.CaseWarning, match="generator 1 is not convex"):
        best = pf.optimal_power_flow(with_curve(p=[0, 0.25, 1], q_max=[0.8, 0.6, 0.45]))
    assert best.generator_p[0] == pytest.approx(0.75, abs=1e-3)


def test_a_current_rating_allows_more_power_at_a_higher_voltage():
    grid = GRID.with_loads(q=0).with_branches(rating=[0.6, INF], current_scale_to=1.2)
    best = pf.optimal_power_flow(grid)
    assert best.generator_p[0] == pytest.approx(0.5 * 1.1, abs=1e-5)
    assert best.loading[0] == pytest.approx(1)
    assert "current rating of branch 1" in str(best)
    assert pf.optimal_power_flow(grid, dc=True).generator_p[0] == pytest.approx(0.5)

    held = pf.optimal_power_flow(grid.with_generators(vm_min=[1.03, 0, 0], vm_max=[1.03, 2, 2]))
    assert held.generator_p[0] == pytest.approx(0.5 * 1.03, abs=1e-5)
    assert held.shadow_prices.generator_vm[0] == pytest.approx(0.5 * 3000, rel=1e-4)
    assert "unit's vm_max of generator 1" in str(held)
    assert not held.binding.vm.any()


def test_a_units_voltage_outside_its_bus_limits_is_named():
    best = pf.optimal_power_flow(GRID.with_generators(vm_min=[1.15, 0, 0]))
    assert best.status == OptimalFlowStatus.INFEASIBLE
    assert "unit's vm_min: 0.05 pu at generator 1" in str(best)
    idle = GRID.with_generators(vm_min=[0, 1.15, 0], in_service=[True, False, True])
    assert pf.optimal_power_flow(idle).converged


def test_a_line_open_at_one_end_draws_its_charging_current():
    grid = GRID.with_branches(r=[0, 0.05], b=[0, 0.4]).with_buses(vm_min=[0.9, 1], vm_max=[1.1, 1])
    drawn = np.conj(0.2j + 1 / (0.05 + 0.1j + 1 / 0.2j))
    best = pf.optimal_power_flow(grid.with_branches(rating=[INF, 0.5]))
    np.testing.assert_allclose(best.p_to[1] + 1j * best.q_to[1], drawn, atol=1e-7)
    np.testing.assert_allclose([best.p_from[1], best.losses], [0, drawn.real], atol=1e-7)
    assert best.objective == pytest.approx(1000 * (1 + drawn.real))
    assert best.loading[1] == pytest.approx(abs(drawn) / 0.5)


@pytest.mark.slow
def test_derivatives_by_a_curve_and_by_a_units_voltage():
    def cost(q_max, vm):
        grid = with_curve(q_max=q_max).with_loads(q_impedance=1.0)
        return pf.optimal_power_flow(grid.with_generators(vm_min=vm)).objective

    by_curve, by_vm = jax.grad(cost, (0, 1))(np.array([0.7, 0.6, 0.2]), np.array([1.0, -INF, -INF]))
    np.testing.assert_allclose(by_curve, [0, -3750 * 0.75, -3750 * 0.25], rtol=2e-3, atol=1e-2)
    np.testing.assert_allclose(by_vm, [3750, 0, 0], rtol=2e-3)


def test_redispatch_leaves_a_fixed_unit_alone():
    grid = GRID.with_branches(rating=[0.6, INF], current_scale_to=1.2)
    change = manage_congestion(grid, Bids(np.array([5, 50, 1]), 0), schedule=[1, 0, 0], dc=True)
    np.testing.assert_allclose(change.increase, [0, 0.5, 0], atol=1e-6)


def test_a_shunt_between_its_steps_is_told():
    grid = pf.Grid(
        buses=pf.Buses(id=[1, 2], kind=[3, 1], vm_min=1, vm_max=1),
        branches=pf.Branches(from_bus=[0], to_bus=[1], x=0.1),
        generators=pf.Generators(bus=[0]),
        loads=pf.Loads(bus=[1], q=0.37),
        shunts=pf.Shunts(bus=[1]),
        shunt_regulators=pf.ShuntRegulators(
            shunt=[0], bus=1, vm_min=1, vm_max=1, b_min=-1, b_max=1
        ),
        shunt_blocks=pf.ShuntBlocks(shunt=[0] * 3, steps=[1, 2, 1], b=[-0.3, 0.1, 0.25]),
    )
    best = pf.optimal_power_flow(grid, objective="none", controls="shunts")
    assert "b_mvar of regulator 1 (37, nearest 45)" in str(best)
    beyond = pf.optimal_power_flow(grid.with_loads(q=0.6), objective="none", controls="shunts")
    assert beyond.status == OptimalFlowStatus.INFEASIBLE
