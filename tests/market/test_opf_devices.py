"""HVDC and FACTS devices in the optimal power flow: as orders to follow, and as controls."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize

import pfjax as pf
from pfjax import devices as dv
from pfjax.market import Constraint, OptimalFlowStatus
from tests.devices.reference import FACTS, HVDC, close, facts_grid, hvdc_grid
from tests.market import plain_model
from tests.market.book import CASE

BOOK = pf.load(CASE)


def pinned(grid, vm):
    """The grid with nothing left to choose, so that its optimum is its power flow."""
    units = grid.generators
    held = np.isin(np.arange(len(vm)), units.bus)
    slack = np.asarray(grid.buses.kind)[units.bus] == pf.BusKind.SLACK
    return (
        grid.replace(costs=BOOK.costs)
        .with_buses(vm_min=np.where(held, vm, 0.7), vm_max=np.where(held, vm, 1.3))
        .with_generators(p_min=np.where(slack, -99, units.p), p_max=np.where(slack, 99, units.p))
    )


@pytest.mark.parametrize(
    "name", ["svc", "svc_droop", pytest.param("three_terminal", marks=pytest.mark.slow)]
)
def test_devices_follow_their_orders(name):
    known, grid = (FACTS, facts_grid) if name in FACTS else (HVDC, hvdc_grid)
    expected = known[name]["recomputed"]
    solution = pf.optimal_power_flow(pinned(grid(name), expected["vm"]))
    close(solution.vm, expected["vm"])
    close(solution.va, expected["va"])
    state = solution.devices["svc" if name in FACTS else "lcc"]
    close(state.q_drawn.ravel(), expected["devices"][0]["q_drawn"])
    assert solution.set_points == {}


@pytest.mark.slow
def test_a_series_voltage_pushes_the_same_way_from_any_start():
    grid = BOOK.with_branches(rating=np.inf).add_devices(dv.SSSC(branch=[1], control="voltage"))
    for v_set, tilt in itertools.product((-0.02, 0.02), (-0.1, 0.0, 0.1)):
        ordered = grid.with_devices("sssc", v_set=v_set)
        flow, start = pf.power_flow(ordered), pf.Voltages(np.ones(5), tilt * np.arange(5.0)[::-1])
        best = pf.optimal_power_flow(pinned(ordered, flow.vm), start=start)
        close(best.p_from, flow.p_from, atol=1e-6)


def test_an_order_beyond_a_device_s_range_is_named():
    expected = FACTS["svc_at_limit"]["recomputed"]
    solution = pf.optimal_power_flow(pinned(facts_grid("svc_at_limit"), expected["vm"]))
    assert solution.status == OptimalFlowStatus.INFEASIBLE
    close(solution.violation.devices["svc"]["b_equation"], expected["vm"][0] - 1, atol=1e-3)
    assert "b_max of svc 1" in repr(solution) and "make it a control" in repr(solution)


@pytest.mark.slow
def test_the_best_reactance_and_its_gradient_agree_with_scipy():
    def limited(rating):
        return BOOK.with_branches(rating=BOOK.branches.rating.at[2].set(rating))

    def at_reactance(x, rating, most):
        def cost(point):
            powers = point.generator_p[:, None] ** np.arange(3)
            return np.sum(np.asarray(BOOK.costs.coefficients) * powers)

        grid = limited(rating).with_branches(x=BOOK.branches.x.at[2].add(x))
        margins = lambda point: [most - point.flows[0, 2].real]  # noqa: E731
        return plain_model.minimise(grid, np.ones(5, bool), cost, margins=margins)[0]

    def by_scipy(*limits):
        search = {"bounds": (-0.1, 0.1), "args": limits, "options": {"xatol": 1e-6}}
        return scipy.optimize.minimize_scalar(at_reactance, **search)

    def solve(rating, most):
        device = dv.TCSC(branch=[2], control="reactance", x_min=-0.1, x_max=0.1)
        solution = pf.optimal_power_flow(
            limited(rating).add_devices(device),
            controls="tcsc",
            extras=Constraint(lambda at: at.p_from, branches=[2], upper=most),
            price_parts=True,
        )
        return solution.objective, solution

    run = jax.jit(jax.grad(solve, (0, 1), has_aux=True))
    for limits, binds in (([1.7, 9.0], 0), ([9.0, 1.6], 1)):
        slopes, solution = run(*limits)
        behind, best, ahead = (by_scipy(*limits + h * np.eye(2)[binds]) for h in (-2e-3, 0, 2e-3))
        np.testing.assert_allclose(solution.objective, best.fun, rtol=1e-6)
        close(solution.set_points["tcsc"]["x_set"], best.x, atol=1e-3)
        np.testing.assert_allclose(slopes[binds], (ahead.fun - behind.fun) / 4e-3, rtol=1e-2)
        np.testing.assert_allclose(sum(solution.price_parts), solution.price, rtol=1e-6)
        if binds == 0:
            close(solution.loading[2], 1, atol=1e-6)
            np.testing.assert_allclose(solution.shadow_prices.rating[2], -slopes[0], rtol=1e-6)
            assert np.abs(solution.price_parts.congestion).max() > 1


def with_every_kind(grid):
    return grid.add_devices(
        dv.SVC(bus=[29, 25], b_min=-0.01, b_max=0.01, in_service=[True, False]),
        dv.STATCOM(bus=[7], control="current", r=0.01, i_max=0.2),
        dv.TCSC(branch=[6], control="angle", xc=0.004, x_min=-0.015),
        dv.SSSC(branch=[26], control="voltage", v_max=0.005),
        dv.TCPST(branch=[14], p_set=0.0, angle_min=-0.1, angle_max=0.1),
        dv.UPFC(branch=[4], v_max=0.002, i_max=0.1, slope=0.02, r_shunt=0.01),
        dv.LCC(
            bus=[2, 18],
            dc_bus=[1, 2],
            inverter=[False, True],
            control=["power", "voltage"],
            p_set=0.05,
            xc=0.1,
            id_max=0.2,
        ),
        dv.VSC(
            bus=[3, 23],
            dc_bus=[7, 8],
            control=["power", "voltage"],
            **{"p_min": -0.1, "p_max": 0.1, "q_min": -0.05, "q_max": 0.05, "loss_quadratic": 0.05},
        ),
        dv.DCLines(from_dc_bus=[1, 7], to_dc_bus=[2, 8], r=[0.02, 0.0]),
        dv.ScheduledLink(
            from_bus=[8],
            to_bus=[16],
            from_control="reactive",
            **{"p_set": 0.0, "p_min": 0.0, "p_max": 0.1, "loss_linear": 0.01},
            **{"q_from_min": -0.05, "q_from_max": 0.05, "q_to_min": -0.05, "q_to_max": 0.05},
        ),
    )


@pytest.mark.slow
def test_a_power_flow_at_the_best_set_points_returns_the_optimum():
    grid = with_every_kind(pf.load("case30"))
    best = pf.optimal_power_flow(grid, controls="devices")
    assert best.converged and best.objective < 576.89  # MATPOWER's, with no devices
    assert best.loading.max() < 1 + 1e-6
    assert best.set_points["svc"]["vm_set"][1] == 1 and not best.devices["svc"].running[1]
    assert best.devices["upfc"].at_limit["v_max"][0] and "v_max of upfc 1" in repr(best)
    assert best.tables()["svc"].loc[1, "at_limit"] == "b_max"
    close(best.devices["upfc"]["v"], 0.002, atol=1e-5)
    drawn = grid.loads.p.sum() + best.losses + best.device_losses
    close(best.generator_p.sum(), drawn, atol=1e-6)
    assert "MW in DC links" in repr(best)

    ordered = grid.with_generators(p=best.generator_p, vm_set=best.vm[grid.generators.bus])
    for kind, columns in best.set_points.items():
        ordered = ordered.with_devices(kind, **columns)
    flow = pf.power_flow(ordered, tol=1e-10)
    for name in ("vm", "va", "generator_q", "p_from", "q_to", "losses"):
        close(getattr(best, name), getattr(flow, name), atol=1e-6)
    for kind, state in flow.devices.items():
        close(best.devices[kind].p_drawn, state.p_drawn, atol=1e-6)
        close(best.devices[kind].q_drawn, state.q_drawn, atol=1e-6)


SERIES = BOOK.add_devices(dv.SeriesSource(branch=[2], control="voltage"))
SHIFTER = pf.ShiftRegulators(branch=[2], p_min=0, p_max=0, shift_min=-0.1, shift_max=0.1)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        (SERIES, {"dc": True, "controls": "devices"}, "keep their set points"),
        (SERIES, {"controls": "svc"}, "'shunts', 'series_source', 'devices'"),
        (SERIES, {"controls": "series_source"}, "nothing to optimise"),
        (SERIES.replace(shift_regulators=SHIFTER), {"controls": "shifts"}, "Branch 3 has both"),
        (BOOK, {"controls": "devices"}, "controls is 'devices'"),
    ],
)
def test_bad_controls_are_refused(grid, options, message):
    with pytest.raises(pf.CaseError, match=message):
        pf.optimal_power_flow(grid, **options)
