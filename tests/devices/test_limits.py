"""Limits bind, release and are reported. Every grid here has the structure of a reference case."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfjax as pf
from tests.devices.reference import FACTS, close, facts_grid, hvdc_grid

FEW = settings(max_examples=40)


def solve(name, kind, **columns):
    grid = (facts_grid if name in FACTS else hvdc_grid)(name).with_devices(kind, **columns)
    solution = pf.power_flow(grid)
    assert solution.converged
    state = solution.devices[kind]
    return solution, state, {key: np.asarray(values) for key, values in state.values.items()}


def check_order_or_limit(error, setting, low, high, limits):
    """The order is met, or the setting is at the limit on the side that would help."""
    assert low - 1e-8 <= setting <= high + 1e-8
    if abs(error) > 1e-7:
        close(setting, low if error > 0 else high)
        assert limits


@FEW
@given(st.floats(0.7, 1.2))
def test_svc(vm_set):
    solution, state, value = solve("svc", "svc", vm_set=vm_set, b_min=-0.2, b_max=0.8)
    vm = float(solution.vm[0])
    check_order_or_limit(vm - vm_set, value["b"][0], -0.2, 0.8, state.limits()[0])
    close(state.q_drawn[0], -value["b"] * vm**2)


@FEW
@given(st.floats(0.5, 2.5), st.sampled_from(["tcsc_capacitive", "sssc", "tcpst"]))
def test_flow_controllers(p_set, name):
    kind, key, sign, low, high, columns = {
        "tcsc_capacitive": ("tcsc", "x", -1, 0.05, 0.1, {"x_min": -0.1}),
        "sssc": ("sssc", "v", 1, -0.1, 0.1, {"v_max": 0.1}),
        "tcpst": ("tcpst", "angle", 1, -0.1, 0.2, {"angle_min": -0.1, "angle_max": 0.2}),
    }[name]
    solution, state, value = solve(name, kind, p_set=p_set, **columns)
    error = float(solution.p_from[5]) - p_set
    check_order_or_limit(error, sign * value[key][0], low, high, state.limits()[0])


@FEW
@given(st.floats(1.0, 2.0), st.floats(-0.5, 0.3), st.floats(1.04, 1.12))
def test_upfc(p_set, q_set, vm_set):
    orders = {"p_set": p_set, "q_set": q_set, "vm_set": vm_set}
    solution, state, value = solve("upfc", "upfc", **orders, v_max=0.2, i_max=0.6)
    error = float(solution.vm[1]) - vm_set
    check_order_or_limit(error, value["i_shunt"][0], -0.6, 0.6, state.at_limit["i_max"][0])
    delivered = -complex(state.p_drawn[0, 1], state.q_drawn[0, 1])
    if state.at_limit["v_max"][0]:
        close(value["v"], 0.2)
    else:
        close(delivered, complex(p_set, q_set))
        assert value["v"] <= 0.2
    # It consumes its resistive losses, and nothing else.
    shunt = abs(solution.v[1] - value["e"] * np.exp(1j * value["e_angle"])) / abs(0.005 + 0.1j)
    close(state.p_drawn.sum(), 0.002 * abs(delivered / solution.v[5]) ** 2 + 0.005 * shunt**2)


@FEW
@given(st.floats(0.2, 1.2), st.floats(0.95, 1.15), st.floats(1.0, 1.15), st.floats(0, 0.1))
def test_converter_cascade(id_set, rectifier_tap, inverter_tap, band):
    tap_max, margin = np.array([rectifier_tap, inverter_tap]), 0.9 * id_set
    aim, least = np.radians([15, 18]), np.radians([5, 18])
    _, state, value = solve(
        "current_angle__voltage_angle",
        "lcc",
        id_set=[id_set, 0],
        id_min=[0, margin],
        tap_min=0.9,
        tap_max=tap_max,
        angle_min=least,
        angle_band=[band, 0],
    )
    at, angle = {name: np.asarray(flags) for name, flags in state.at_limit.items()}, value["angle"]
    assert (angle >= least - 1e-7).all() and (value["tap"] <= tap_max).all()
    assert margin - 1e-7 <= value["id"][0] <= id_set + 1e-7 and value["vd"][1] <= 1 + 1e-7
    if value["id"][0] < id_set - 1e-6:  # the rectifier gives up its order only as a last resort
        assert at["angle_min"][0] and at["tap_max"][0]
    if value["vd"][1] < 1 - 1e-6:
        assert at["tap_max"][1] or at["id_min"][1]
    for row in np.flatnonzero(~at["tap_max"] & ~at["tap_min"]):
        assert aim[row] - 1e-6 <= angle[row] <= aim[row] + [band, 0][row] + 1e-6


def test_dc_current_and_voltage_limits():
    _, state, value = solve("power_tap__voltage_tap", "lcc", id_max=[0.9, np.inf])
    close(value["id"], 0.9)
    assert state.limits() == ["id_max", ""]
    _, state, value = solve("power_tap__voltage_tap", "lcc", vd_max=[1.01, np.inf])
    close(value["id"], 0.01 / 0.02)
    assert state.limits() == ["vd_max", ""]


def test_valves_block_a_reverse_current():
    _, state, value = solve("current_tap__angle_tap", "lcc", tap=[0.8, 1.08])
    close([value["id"], state.p_drawn[:, 0], state.q_drawn[:, 0]], 0)


@pytest.mark.parametrize("in_service", [[True, False], [False, True]])
def test_a_link_that_loses_a_converter_carries_nothing(in_service):
    solution, state, _ = solve("current_angle__voltage_angle", "lcc", in_service=in_service)
    close([state.p_drawn, state.q_drawn], 0)
    close(solution.vm, [0.86215, 1.07791, 1.03641, 1.05, 1.05], atol=1e-5)  # the book's Example 2.1


def test_a_flow_order_on_a_branch_that_an_outage_leaves_radial_runs_to_its_limit():
    grid = facts_grid("tcpst")
    ends = np.stack([grid.branches.from_bus, grid.branches.to_bus], axis=1)
    grid = grid.with_branches(closed=(ends != [5, 2]).any(axis=1)).with_generators(p=[3.0, 0])
    solution = pf.power_flow(grid)
    assert solution.converged and solution.devices["tcpst"].limits() == ["angle_max"]
    assert "tcpst 1 on branch 6 (2-6) is to hold a flow" in pf.explain(grid).text


def test_tables_and_summary():
    solution = pf.power_flow(facts_grid("svc_at_limit"))
    row = solution.tables()["svc"].loc[1]
    assert (row.bus, row.at_limit, row.running) == (1, "b_max", True)
    close([row.q_drawn_mvar, row.b_pu, row.alpha_deg], [-35.978516765, 0.4, 180], atol=1e-3)
    assert "1 of 1 running; 1 at b_max" in str(solution)
    row = pf.power_flow(facts_grid("tcpst")).tables()["tcpst"].loc[1]
    assert (row.branch, row.from_bus, row.to_bus) == (6, 2, 6)
    close([row.p_drawn_from_mw, row.angle_deg], [165, 14.958576525], atol=1e-5)


def test_flow_command_reports_the_devices(run_pfjax, tmp_path):
    pf.save(facts_grid("svc_at_limit"), tmp_path / "case.xlsx")
    status, output, _ = run_pfjax("flow", tmp_path / "case.xlsx", "--json")
    (row,) = json.loads(output)["svc"]
    assert (status, row["bus"], row["at_limit"]) == (0, 1, "b_max")
    close(row["q_drawn_mvar"], -35.978516765, atol=1e-5)
