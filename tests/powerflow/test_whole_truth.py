"""Roots, limits and shares against closed forms, on grids of two to four buses."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf

Status = pf.PowerFlowStatus


def feeder(p, q, vm, va, x=0.25, kind=1):
    """A load behind a reactance in two halves, with these voltages stored at it."""
    middle = (1 + vm * np.exp(1j * va)) / 2
    return pf.Grid(
        buses=pf.Buses(
            id=[1, 2, 3], kind=[3, 1, kind], vm=[1, abs(middle), vm], va=[0, np.angle(middle), va]
        ),
        branches=pf.Branches(from_bus=[0, 1], to_bus=[1, 2], x=x / 2),
        generators=pf.Generators(bus=[0, 2]),
        loads=pf.Loads(bus=[2], p=p, q=q),
    )


def roots(p, q, x=0.25):
    """The upper and the lower (vm, va) of a load behind a reactance."""
    half = 0.5 - q * x
    squares = half + np.array([1, -1]) * np.sqrt(half**2 - x**2 * (p**2 + q**2))
    return [(np.sqrt(square), np.angle(square + q * x - 1j * p * x)) for square in squares]


@pytest.mark.parametrize(("p", "q"), [(2.2, -0.5), (1.9, 0), (2.9, -1.5), (3.0, -3.0)])
def test_the_lower_half_of_the_pv_curve_is_not_converged(p, q):
    upper, lower = roots(p, q)
    grid = feeder(p, q, *lower)
    assert lower[0] > 0.5
    stuck = pf.power_flow(grid, start=pf.Voltages(grid.buses.vm, grid.buses.va))
    assert stuck.vm[2] == pytest.approx(lower[0]) and stuck.status == Status.LOW_VOLTAGE
    flow = pf.power_flow(grid)
    assert flow.converged and flow.vm[2] == pytest.approx(upper[0])


def test_a_low_upper_root_is_converged_in_a_batch_beside_a_lower_one(layer):
    grids = [feeder(1.95, 0, *root) for root in roots(1.95, 0)]

    def status(grid):
        return pf.power_flow(grid, start=pf.Voltages(grid.buses.vm, grid.buses.va)).status

    found = jax.vmap(status)(jax.tree.map(lambda *values: np.stack(values), *grids))
    assert found.tolist() == [Status.CONVERGED, Status.LOW_VOLTAGE]


def test_an_angle_beyond_the_peak_of_the_power_curve_is_not_converged():
    angle = np.arcsin(2 * 0.25)
    assert pf.power_flow(feeder(2, 0, 1, angle - np.pi, kind=2)).va[2] == pytest.approx(-angle)


def circulating(**stored):
    """Without limits its two units circulate Mvar, so that both seem to be beyond a limit."""
    limits = {"q_min": [-9, -0.6, -0.1], "q_max": [9, 1, 0.2]}
    return pf.Grid(
        buses=pf.Buses(id=[1, 2, 3], kind=[3, 2, 2], **stored),
        branches=pf.Branches(from_bus=[0, 1], to_bus=[1, 2], x=[0.4, 0.05]),
        generators=pf.Generators(
            bus=[0, 1, 2], p=[0, 0, 0.2], q=[0, 0, 0.2], vm_set=[1, 0.98, 1.05], **limits
        ),
        loads=pf.Loads(bus=[1], p=1.0, q=0.3),
    )


def test_reactive_limits_back_off_when_they_leave_no_solution(layer):
    grid = circulating()
    mill = 0.98 * roots(-0.2 / 0.98**2, -0.2 / 0.98**2, 0.05)[0][0]

    def solve(p):
        return pf.power_flow(grid.with_loads(p=p), start=pf.Voltages(), q_limits=True)

    batch = jax.vmap(solve)(np.array([[1.0], [1.01], [0.99], [9.0]]))
    assert batch.converged.tolist() == [True, True, True, False]
    assert_allclose(batch.vm[:3], [[1, 0.98, mill]] * 3, atol=1e-7)
    assert batch.at_q_limit[0].tolist() == [0, 0, 1]


def test_a_stored_solution_starts_at_its_own_limits():
    grid = circulating(vm=[1, 0.98, 0.99005], va=np.radians([0, -19.0583, -18.4678]))
    flow = pf.power_flow(grid, q_limits=True)
    assert flow.at_q_limit.tolist() == [0, 0, 1] and flow.iterations <= 2


def test_generators_beyond_their_limits_are_told():
    grid = pf.Grid(
        buses=pf.Buses(id=[1, 2], kind=[3, 2]),
        branches=pf.Branches(from_bus=[0], to_bus=[1], x=0.1),
        generators=pf.Generators(bus=[0, 1], p_max=0.5, q_max=[9, 0.05]),
        loads=pf.Loads(bus=[1], p=1.2, q=0.5),
    )
    flow, q = pf.power_flow(grid), 0.5 + (1 - np.sqrt(1 - 0.12**2)) / 0.1
    table = flow.tables()["generators"]
    assert_allclose(table[["p_excess_mw", "q_excess_mvar"]], [[70, 0], [0, 100 * q - 5]], atol=1e-5)
    for words in (
        "70 MW too high",
        "Mvar too high",
        "q_limits",
        "has a rating",
        "Losses      0 MW",
    ):
        assert words in str(flow)

    curve = pf.CapabilityCurves(generator=[1, 1], p=[0, 1], q_min=-1, q_max=[0.8, 0.2])
    curved = grid.replace(capability_curves=curve).with_generators(p=[0, 0.75], q_max=9)
    assert pf.power_flow(curved, q_limits=True).generator_q[1] == pytest.approx(0.35)


def test_plants_share_a_remote_bus_as_told_until_one_meets_its_limit():
    grid = pf.Grid(
        buses=pf.Buses(id=[1, 2, 3, 4], kind=[3, 1, 2, 2]),
        branches=pf.Branches(from_bus=[0, 1, 1], to_bus=[1, 2, 3], x=[0.2, 0.1, 0.1]),
        generators=pf.Generators(
            bus=[0, 2, 3], regulated_bus=[-1, 1, 1], q_share=[0, 75, 25], q_min=-1, q_max=1
        ),
        loads=pf.Loads(bus=[1], q=0.4),
    )

    def solve(q_max):
        flow = pf.power_flow(grid.with_generators(q_max=q_max), q_limits=True)
        return flow.vm[1], flow.generator_q[1:]

    vm, q = solve([1, 1, 1])
    assert vm == pytest.approx(1) and q[0] / q[1] == pytest.approx(3)
    vm, q = solve([1, 0.2, 1])
    arriving = 0.4 - (np.sqrt(1 + 4 * 0.1 * 0.2) - 1) / 0.2
    assert vm == pytest.approx(1)
    assert_allclose(q, [0.2, arriving * (1 + 0.1 * arriving)])
    vm, q = solve([1, 0.2, 0.1])
    assert vm < 0.99
    assert_allclose(q, [0.2, 0.1])


def test_a_switched_shunt_takes_only_the_settings_of_its_blocks():
    grid = feeder(0.5, 0.3, 1, 0).replace(
        shunts=pf.Shunts(bus=[2]),
        shunt_regulators=pf.ShuntRegulators(
            shunt=[0], bus=[2], vm_min=0.96, vm_max=1.1, b_min=-0.2, b_max=0.55
        ),
        shunt_blocks=pf.ShuntBlocks(shunt=[0, 0, 0], steps=[2, 1, 1], b=[-0.1, 0.1, 0.45]),
    )
    assert pf.power_flow(grid, regulators=True).regulated_b[0] == pytest.approx(0.55)
    light = grid.with_loads(q=-0.6)
    assert pf.power_flow(light, regulators=True).regulated_b[0] == pytest.approx(-0.2)


@pytest.mark.parametrize(("open_end", "ends"), [("to", [0, 1]), ("from", [1, 0])])
def test_a_branch_open_at_one_end_is_one_to_an_empty_bus(open_end, ends):
    line = {"r": 0.02, "x": 0.2, "b": [0, 0.3], "tap": [1, 1.05], "rating": 0.5}
    line |= {"rated_by_current": True}

    def grid(buses, far, **more):
        start, end = np.array([1, far])[ends]
        return pf.Grid(
            buses=pf.Buses(id=range(buses), kind=[3, 1, 1][:buses]),
            branches=pf.Branches(from_bus=[0, start], to_bus=[1, end], **line, **more),
            generators=pf.Generators(bus=[0]),
            loads=pf.Loads(bus=[1], p=0.4),
        )

    found = pf.power_flow(grid(2, 0, closed=[True, False], open_end=["", open_end]))
    right = pf.power_flow(grid(3, 2))
    assert_allclose(found.vm, right.vm[:2], atol=1e-8)
    for name in ("losses", "p_from", "q_from", "p_to", "q_to", "loading"):
        assert_allclose(getattr(found, name), getattr(right, name), atol=1e-7)
    current = abs((right.v[0] - right.v[1]) / (0.02 + 0.2j))
    assert found.loading[0] == pytest.approx(current / 0.5)


def test_loadability_refuses_the_derivatives_that_it_lacks():
    def curve(x):
        return pf.loadability(feeder(1, 0, 1, 0).with_branches(x=x / 2), start=pf.Voltages())

    assert jax.grad(lambda x: curve(x).margin)(0.25) == pytest.approx(-1 / (2 * 0.25**2))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda x: curve(x).margin)(0.25)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda x: curve(x).critical.vm[2])(0.25)
