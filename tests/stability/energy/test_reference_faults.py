"""The 25 reference faults. Each system's stages compile once."""

import numpy as np
import pytest

import pfjax as pf
from pfjax.stability import CubicNewton, EnergyStatus, RobustNewton, energy, energy_margin
from tests.energy_examples import arguments, assert_matches, faults, reference, units_at

EACH = [
    pytest.param(name, key, id=f"{name} {key}", marks=[pytest.mark.slow] * (name != "wscc9"))
    for name in ("wscc9", "ne39", "ieee50")
    for key in faults(name)
]


def first_stages(name, key):
    fault = faults(name)[key]
    given, options = arguments(name, fault)
    case = energy.disturbance(*given, **options)
    sep = energy.stable_equilibrium(case)
    return case, sep, energy.unstable_start(case, sep, units_at(name, fault["mode"]))


@pytest.mark.parametrize(("name", "key"), EACH)
def test_automatic_search(name, key):
    expected = faults(name)[key]
    given, options = arguments(name, expected)
    found = energy_margin(*given, **options)
    assert_matches(name, found, expected)
    if expected["found_by"] == "none":
        assert found.status == EnergyStatus.NO_UEP
        assert np.isnan(found.cct_s) and np.isnan(found.margin)
        assert "no unstable equilibrium" in str(found) and "0.1827 s" in str(found)
    else:
        assert found.converged and found.uep.unstable_directions == 1


@pytest.mark.parametrize(("name", "key"), [p for p in EACH if p.values[1] != "17/17-18"])
def test_stages_from_a_given_mode(name, key):
    case, sep, start = first_stages(name, key)
    initial, expected = reference(f"{name}_faults")["recomputed"], faults(name)[key]
    np.testing.assert_allclose(case.machines.emf, initial["E"], atol=1e-6)
    np.testing.assert_allclose(case.machines.pm, initial["Pm"], atol=1e-6)
    np.testing.assert_allclose(np.degrees(case.machines.angle), initial["theta0_deg"], atol=1e-4)
    if ray := reference("solvers")["recomputed"][f"{name} {key}"].get("ray_point_deg"):
        np.testing.assert_allclose(np.degrees(start.ray_point), ray, atol=1e-3)
    uep = energy.unstable_equilibrium(case, sep, start)
    assert_matches(name, energy.assess(case, sep, uep), expected)
    if name == "wscc9":
        total = energy.assess(case, sep, uep, corrected=False)
        np.testing.assert_allclose(total.cct_s, expected["cct_direct_total_ke"], atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["2/2-3", "16/16-17", "22/21-22"])
def test_robust_solver_converges_where_newton_does_not(key):
    stages, outcomes = first_stages("ne39", key), reference("solvers")["recomputed"][f"ne39 {key}"]
    solvers = {"newton": pf.Newton(), "cubic": CubicNewton(), "hybrid": RobustNewton()}
    expected = faults("ne39")[key]["uep_deg"]
    for name, solver in solvers.items():
        uep = energy.unstable_equilibrium(*stages, solver=solver)
        # The reference's cubic steps fail on two of these, with (3.8) divided by the inertias.
        assert uep.converged == (name == "cubic" or outcomes[name].startswith("same")), name
        history = uep.tables()["steps"]["mismatch"]
        if uep.converged:
            np.testing.assert_allclose(np.degrees(uep.angle), expected, atol=1e-3)
            assert len(history) == uep.steps + 1
            assert history.is_monotonic_decreasing and history.iloc[-1] < 1e-14
        if name != "hybrid":
            assert (uep.rejected_steps > 0) == (name == "cubic")
