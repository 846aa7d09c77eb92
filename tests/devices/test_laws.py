"""The devices' laws by themselves, against the reference values and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pf
from pfjax import devices as dv
from pfjax.devices.tcsc import boost_factor
from pfjax.grid.device import Line
from tests.devices.reference import LAWS, close, network


def test_dc_bases():
    given, expected = LAWS["bases"]["inputs"], LAWS["bases"]["recomputed"]
    bases = dv.dc_bases(given["s_mva"], given["v_kv"] * given["kt_base"], given["nt"])
    close(bases, [expected[name] for name in ("vd_kv", "id_ka", "rd_ohm", "xc_ohm")])


@pytest.mark.parametrize("name", ["rectifier", "inverter"])
def test_bridge(name):
    given, expected = LAWS[name]["inputs"], LAWS[name]["recomputed"]
    bases = dv.dc_bases(100, given["v_kv"], given["nt"])
    current, xc = given["id_ka"] / bases.ka, given["xc_ohm"] / bases.commutation_ohm
    state = given["kt"], np.cos(np.radians(given["alpha_deg"])), current, xc
    exact, usual = (jax.jit(dv.bridge)(*state, k) for k in (0.0, 0.995))
    close(exact.vd * bases.kv, expected["vd_kv"])
    close(np.degrees(exact.overlap), expected["overlap_deg"])
    close(exact.i_ac / current, expected["k_exact"])
    close(100 * np.array([exact.p, exact.q]), [expected["p_mw"], expected["q_mvar_exact"]])
    close(100 * usual.q, expected["q_mvar_k995"])
    close(usual.i_ac * given["kt"] * 100 / (3**0.5 * given["v_kv"]), expected["i_ac_ka_k995"])


def test_a_bridge_with_no_overlap_has_the_power_factor_of_its_angle():
    state = jax.jit(dv.bridge)(1.1, np.cos(0.3), 0.8, 0.0, 0.0)
    close(state.q / state.p, np.tan(0.3))


def test_svc_susceptance():
    given = LAWS["svc"]["inputs"]
    svc = dv.SVC(bus=0, b_max=1 / given["xc"], b_min=1 / given["xc"] - 1 / given["xl"])
    alpha = np.pi - np.radians(given["beta_deg"])
    close(jax.jit(dv.SVC.susceptance)(svc, alpha), LAWS["svc"]["recomputed"]["b"])


def test_tcsc_factor():
    given = LAWS["tcsc"]["inputs"]
    beta = np.radians([0, 90, *given["beta_deg"]])
    factor = jax.jit(boost_factor)(beta, given["lambda_squared"] ** 0.5)
    close(factor, [1, 1 / (1 - given["lambda_squared"]), *LAWS["tcsc"]["recomputed"]["k"]])


def test_injections_of_a_series_source():
    given, expected = LAWS["sssc_injections"]["inputs"], LAWS["sssc_injections"]["recomputed"]
    v = jnp.array([given["vl"], given["vm"] * np.exp(-1j * given["theta_lm"])])
    source = given["v_sssc"] * np.exp(1j * given["delta"])
    line = Line(given["r"] + 1j * given["x"], 1.0)
    current = line.current(v, source)
    drawn = np.asarray(line.drawn(v, current))
    injected = line.drawn(v, line.current(v)) - drawn
    names = "injection_l", "injection_m", "source", "flow_lm"
    found = *injected, source * np.conj(current), drawn[0]
    close(found, [complex(*expected[name]) for name in names])


def test_short_circuit_ratio():
    grid = network("case4_two_islands.m")
    close(dv.short_circuit_ratio(grid, [1, 2], 1.0), [10, 3])
    # The filters take 0.5 pu off the fault level, and a machine adds its own reactance.
    close(dv.short_circuit_ratio(grid, [1, 2], 2.0, effective=True), [4.75, 1.25])
    behind = grid.with_generators(x_source=0.3, base_mva=200.0)
    close(dv.short_circuit_ratio(behind, [1, 2], 1.0), [1 / 0.25, 1 / (1 / 3 + 0.15)])
    close(dv.short_circuit_ratio(grid.with_branches(closed=[True, False]), [1, 2], 1.0), [10, 0])
    with pytest.raises(pf.CaseError, match="positions run from 0 to 3"):
        dv.short_circuit_ratio(grid, 4, 1.0)
