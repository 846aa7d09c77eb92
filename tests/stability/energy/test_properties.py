"""Closed forms, invariants and statuses. All but the slow ones share the 9-bus programs."""

import json
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfjax as pf
from pfjax.stability import (
    EnergyStatus,
    LimitStatus,
    RobustNewton,
    energy,
    energy_margin,
    stability_limit,
)
from tests.energy_examples import CASES, arguments, faults, reference, system

GRID, MACHINES = system("wscc9")
BUS_7, LINE_5_7, TRANSFORMER_2, TRANSFORMER_3 = 6, 2, 7, 8


def margin(grid=GRID, models=MACHINES, bus=BUS_7, branch=LINE_5_7, **options):
    return energy_margin(grid, models, bus, open_branches=branch, **options)


def lossless():
    """The grid with no conductance. Machine 1 is a motor that takes what the others give."""
    grid = GRID.with_generators(p=np.array([0, 0.7, 0.3]))
    return grid.with_branches(r=np.zeros(9)).with_loads(p=0 * GRID.loads.p)


def test_initial_state_is_the_textbook_example():
    printed = reference("wscc9_faults")["printed"]
    case = energy.disturbance(GRID, MACHINES, BUS_7, open_branches=LINE_5_7)
    np.testing.assert_allclose(case.machines.emf, printed["E"], atol=1e-5)
    differences = np.diff(np.degrees(case.machines.angle))
    np.testing.assert_allclose(differences, np.diff(printed["delta0_deg"]), atol=1e-4)


@settings(max_examples=10)
@given(st.sampled_from(list(faults("wscc9"))), st.floats(0.4, 2.5), st.floats(-3, 3))
def test_invariants(key, scale, turn):
    (_, _, bus), options = arguments("wscc9", faults("wscc9")[key])
    base, models = (
        energy_margin(GRID, MACHINES, bus, **options),
        MACHINES.replace(h=scale * MACHINES.h),
    )
    turned = GRID.with_buses(va=GRID.buses.va + turn)
    found = energy_margin(turned, models, bus, **options)
    np.testing.assert_allclose(found.cct_s, np.sqrt(scale) * base.cct_s, rtol=1e-5)
    np.testing.assert_allclose(found.uep.angle, base.uep.angle, atol=1e-8)
    for each in (found.sep.angle, found.uep.angle, found.clearing_angle, found.clearing_speed):
        assert abs(models.h @ each) < 1e-9
    assert found.kinetic <= found.total_kinetic
    pm = np.array(reference("wscc9_faults")["recomputed"]["Pm"])
    for each in (found.sep, found.uep):
        assert np.ptp((pm - each.power) / models.h) < 1e-7


def test_the_initial_state_solves_the_intact_network():
    # With resistance and unequal bases too, so the machines are those of the simulation.
    grid = GRID.with_generators(base_mva=np.array([250.0, 190, 130]))
    models = MACHINES.replace(ra=np.full(3, 0.02))
    case = energy.disturbance(grid, models, BUS_7)
    run = pf.dynamics.initialise(grid, models)
    sep = energy.stable_equilibrium(case)
    np.testing.assert_allclose(sep.angle, case.machines.angle, atol=1e-9)
    np.testing.assert_allclose(np.abs(sep.v), np.hypot(*run.v0.T), atol=1e-9)


def test_one_machine_on_an_infinite_bus_has_the_equal_area_time():
    # Unit 3 is out, and nothing has a shunt or a loss. The fault takes all of unit 2's power.
    grid = lossless().with_branches(b=np.zeros(9)).with_loads(q=0 * GRID.loads.q)
    grid = grid.with_generators(in_service=np.array([True, True, False]), p=np.array([0, 1.0, 0]))
    found = margin(grid, MACHINES.replace(h=np.array([0, 6.4, 3.01])), corrected=False)

    x, xd = np.asarray(grid.branches.x), np.asarray(MACHINES.xd1)
    short, long, ends = x[[0, 2]].sum(), x[[1, 3, 4, 5]].sum(), x[6] + x[7]
    between = ends + short * long / (short + long)
    v1, v2 = 1.04, 1.025 * np.exp(1j * np.arcsin(between / (1.04 * 1.025)))
    e1, e2 = v1 - xd[0] * (v2 - v1) / between, v2 + xd[1] * (v2 - v1) / between
    peak, start = abs(e1 * e2) / (xd[0] + xd[1] + ends + long), np.angle(e2 / e1)
    last = np.pi - np.arcsin(1 / peak)
    critical = np.arccos((last - start) / peak + np.cos(last))
    expected = np.sqrt(4 * 6.4 * (critical - start) / (120 * np.pi))
    assert found.mode.tolist() == [False, True, False]
    np.testing.assert_allclose(found.uep.angle, [0, last, 0], atol=1e-7)
    np.testing.assert_allclose([found.cct_s, found.exit_cct_s], expected, rtol=2e-3)


def test_only_conductances_make_the_potential_depend_on_the_path():
    corners = np.array([[0, 0, 0], [-0.3, 1.0, 0.2], [-0.2, 0.1, 1.1]])

    @jax.jit
    def around(network):
        return jax.vmap(lambda a, b: network.work(a, b, 400))(corners, np.roll(corners, 1, 0)).sum()

    cases = (
        energy.disturbance(g, MACHINES, BUS_7, open_branches=LINE_5_7) for g in (lossless(), GRID)
    )
    without, with_losses = (abs(around(case.network)) for case in cases)
    assert without < 1e-6 and with_losses > 1e-3


def test_robust_solver_reaches_the_same_equilibrium():
    found = margin(mode=[1, 2], solver=RobustNewton())
    expected = faults("wscc9")["7/5-7"]["uep_deg"]
    np.testing.assert_allclose(np.degrees(found.uep.angle), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"branch": TRANSFORMER_2}, EnergyStatus.ISLANDED),
        ({"grid": GRID.with_generators(p=np.array([0, 3.4, 0.85]))}, EnergyStatus.NO_SEP),
        ({"grid": GRID.with_loads(p=20 * GRID.loads.p)}, EnergyStatus.NO_POWER_FLOW),
        ({"models": MACHINES.replace(h=100 * MACHINES.h)}, EnergyStatus.NO_EXIT),
        ({"mode": [0, 2]}, EnergyStatus.NO_UEP),
    ],
)
def test_failures_are_statuses(changes, status):
    found = margin(**changes)
    assert found.status == status and status.reason in str(found)
    assert np.isnan(found.margin) and not found.mode.any()
    assert np.isinf(found.cct_s) if status == EnergyStatus.NO_EXIT else np.isnan(found.cct_s)
    assert found.tables()["machines"]["uep_deg"].isna().all()


def test_a_swing_that_is_lost_without_any_fault_has_no_time():
    found = margin(GRID.with_generators(p=np.array([0, 2.2, 0.85])))
    assert found.converged and found.cct_s == 0 and found.margin < 0


def test_a_dead_bus_is_no_island():
    found = energy_margin(GRID, MACHINES, 4, open_branches=[0, LINE_5_7])
    assert found.converged and found.sep.v[4] == 0


def test_stability_limit():
    data = reference("load_models_and_limits")
    options = {"open_branches": LINE_5_7, "clearing_s": 0.08333}
    limit = stability_limit(GRID, MACHINES, BUS_7, 1, **options)
    expected = data["recomputed"]["wscc9 limit at bus 2"]["limit_direct_mw"]
    assert limit.tables()["limit"]["limit_mw"].item() == pytest.approx(expected, abs=0.1)
    assert "194.8 MW" in str(limit) and pf.plot(limit).axes[0].lines
    beyond = GRID.with_generators(p=np.array([0, 3.4, 0.85]))  # with no equilibrium
    from_above = stability_limit(beyond, MACHINES, BUS_7, 1, mode=[1, 2], **options)
    np.testing.assert_allclose(from_above.p, limit.p, atol=1e-6)
    lost = stability_limit(GRID, MACHINES, BUS_7, 1, open_branches=TRANSFORMER_3, step=1.0)
    assert lost.status == LimitStatus.NO_MARGIN and np.isnan(lost.p) and "unknown" in str(lost)


def test_stages_print_and_can_be_stored():
    case = energy.disturbance(GRID, MACHINES, BUS_7, open_branches=LINE_5_7)
    sep = energy.stable_equilibrium(case)
    uep = energy.controlling_equilibrium(case, sep)
    assert uep.found_by == energy.FoundBy.BCU and "Advanced: buses 2, 3" in str(uep)
    assert "Stable equilibrium" in str(sep) and "kinetic energy" in str(case)
    assert case.tables()["machines"]["pm_mw"][2] == pytest.approx(163)
    found = energy.assess(*pickle.loads(pickle.dumps((case, sep, uep))))
    assert found.cct_s == margin().cct_s
    assert len(pf.plot(found).axes) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": GRID.add_devices(pf.devices.SVC(bus=[4], b_min=-1, b_max=1))}, "freeze_devices"),
        ({"bus": 9}, "positions run from 0 to 8"),
        ({"clearing_s": 1.5}, "Raise longest"),
        ({"clearing_s": -1}, "positive"),
        ({"clearing_s": [0.1, 0.2]}, "jax.vmap"),
        ({"mode": [0, 1, 2]}, "not all"),
        ({"mode": [3]}, "positions run"),
        ({"mode": [True, False]}, "for 3 machines"),
        ({"divisions": None}, "reduced=True"),
        ({"divisions": 2.5}, "whole number"),
        ({"heun_steps": 0}, "whole number"),
        ({"candidates": -1}, "0 or more"),
        ({"models": MACHINES.replace(h=np.array([0, 0, 3.0]))}, "one infinite bus"),
        ({"models": [MACHINES, pf.dynamics.ZipLoad(load=[0])], "reduced": True}, "impedance loads"),
        ({"models": pf.dynamics.GENCLS(generator=[0], h=3, xd1=0.2)}, "two GENCLS"),
        (
            {"models": pf.dynamics.ConstantFluxMachine(generator=[0, 1], h=3, xd1=0.2, xq=1)},
            "not ConstantFluxMachine",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(pf.CaseError, match=message):
        margin(**changes)


def test_the_slack_has_no_limit():
    with pytest.raises(pf.CaseError, match="is the slack"):
        stability_limit(GRID, MACHINES, BUS_7, 0, open_branches=LINE_5_7)


@pytest.mark.slow
def test_command_prints_both_times(run_pfjax):
    case, expected = CASES["wscc9"], faults("wscc9")["7/5-7"]
    command = "cct", case, "--dyr", case.with_name("wscc9_machines.csv"), "--fault", 7
    status, text, _ = run_pfjax(*command, "--open", "5,7", "--max-spread", 360, "--json")
    found = json.loads(text)
    assert status == 0 and found["direct_status"] == "found"
    assert found["cct_s"] == pytest.approx(expected["cct_simulated_3s"], abs=1e-3)
    assert found["direct_cct_s"] == pytest.approx(expected["cct_direct"], abs=5e-4)
    assert (
        "Direct estimate of the clearing time: 0.1734 s" in run_pfjax(*command, "--open", "5,7")[1]
    )
    islanded = json.loads(run_pfjax(*command, "--open", "2,7", "--json")[1])
    assert (islanded["direct_cct_s"], islanded["direct_status"]) == (None, "islanded")
