"""Every constructed power flow, by the default method."""

import numpy as np
import pytest

import pfjax as pf
from tests.devices.reference import (
    FACTS,
    HVDC,
    SERIES_BRANCH,
    check_hvdc,
    close,
    facts_grid,
    hvdc_grid,
)


def results_as_in_reference(kind, state, solution):
    """The same quantities, under the reference's names."""
    value = {name: float(values[0]) for name, values in state.values.items()}
    found = {"p_drawn": state.p_drawn[0], "q_drawn": state.q_drawn[0]} | value
    if "alpha" in value:
        found["alpha_deg"] = np.degrees(value["alpha"])
    if kind == "statcom":
        found["e_polar"] = value["e"], value["e_angle"]
        found["delta"] = solution.va[0] - value["e_angle"]
    if kind in ("tcsc", "sssc"):
        current = np.conj((state.p_drawn[0, 0] + 1j * state.q_drawn[0, 0]) / state.v[0, 0])
        voltage = -1j * value["x"] * current
        found["v_series_polar"] = abs(voltage), np.angle(voltage)
    if kind == "tcpst":
        found["phi_deg"] = np.degrees(value["angle"])
    if kind == "upfc":
        found["vb_polar"] = value["v"], value["v_angle"]
        found["ve_polar"] = value["e"], value["e_angle"]
    return found


@pytest.mark.parametrize("name", FACTS)
def test_facts(name):
    solution, expected = pf.power_flow(facts_grid(name), tol=1e-10), FACTS[name]["recomputed"]
    ((kind, state),) = solution.devices.items()
    close(solution.vm, expected["vm"])
    close(solution.va, expected["va"])
    found = results_as_in_reference(kind, state, solution)
    for quantity, value in expected["devices"][0].items():
        # At full capacitance the susceptance is flat in the firing angle, to the third order.
        flat = (name, quantity) == ("svc_at_limit", "alpha_deg")
        close(found[quantity], value, atol=1e-3 if flat else 1e-7)
    assert bool(state.limits()[0]) == name.endswith("at_limit")
    close(solution.losses, np.sum(solution.p_from + solution.p_to))
    if state.p_drawn.shape[1] == 2:
        ends = solution.p_from[SERIES_BRANCH], solution.p_to[SERIES_BRANCH]
        close(ends, expected["devices"][0]["p_drawn"])


@pytest.mark.parametrize("name", [name for name in HVDC if name != "three_terminal_tap_limit"])
def test_hvdc(name):
    grid = hvdc_grid(name)
    solution = pf.power_flow(grid, tol=1e-10)
    check_hvdc(solution, name)
    converters, lines = solution.devices["lcc"], solution.devices["dc_lines"]
    close(converters.p_drawn.sum(), grid.devices["dc_lines"].r @ lines["id"] ** 2)
    assert (converters.q_drawn > 0).all()
    assert converters.limits()[0] == ("angle_min" if name == "alpha_min_reached" else "")
    assert solution.iterations <= 7
