"""pandapower's networks against `runpp_3ph`."""

import numpy as np
import pytest

import pfjax as pf
from pfjax import threephase as tp
from pfjax.io.threephase import load_three_phase

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


def assert_matches(pp, net, case=None):
    grid = load_three_phase(net if case is None else case)
    solution = tp.three_phase_power_flow(grid, tol=1e-11)
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10, max_iteration=60)
    vm, va = (
        net.res_bus_3ph[[form.format(phase) for phase in "abc"]].to_numpy()
        for form in ("vm_{}_pu", "va_{}_degree")
    )
    np.testing.assert_allclose(
        solution.v[: vm.size], (vm * np.exp(1j * np.radians(va))).ravel(), atol=1e-6, rtol=0
    )


def small_net(pp):
    net = pp.create_empty_network(sn_mva=1)
    high = pp.create_bus(net, 20, index=7)
    pp.create_ext_grid(net, high, 1.02, 5, s_sc_max_mva=60, rx_max=0.2, x0x_max=1.5, r0x0_max=0.3)
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 400, "mag0_rx": 0.1}
    for group, shift, side in (("Dyn", 150, "hv"), ("YNyn", 0, "lv"), ("Yzn", 150, "hv")):
        low, end = pp.create_buses(net, 2, 0.4)
        pp.create_transformer_from_parameters(
            *(net, high, low, 0.4, 20, 0.41, 1.2, 6, 0.9, 0.3, shift),
            **{"tap_side": side, "tap_neutral": 0, "tap_pos": 1, "tap_step_percent": 2.5},
            **zero | {"tap_changer_type": "Ratio", "vector_group": group, "si0_hv_partial": 0.7},
        )
        pp.create_line_from_parameters(
            *(net, low, end, 0.2, 0.2, 0.08, 260, 0.27),
            **{"r0_ohm_per_km": 0.7, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 120, "parallel": 2},
        )
        pp.create_asymmetric_load(net, end, 0.03, 0.01, 0.02, 0.01, 0, 0.005, scaling=0.9)
        pp.create_asymmetric_load(net, end, 0.02, 0.01, 0, type="delta")
        pp.create_asymmetric_sgen(net, low, 0, 0.02, 0)
        pp.create_load(net, low, 0.05, 0.02)
        pp.create_sgen(net, end, 0.01, type="wye")
    return net


def test_european_low_voltage_feeder(pp):
    import pandapower.networks

    net = pandapower.networks.ieee_european_lv_asymmetric("on_peak_566")
    net.sn_mva = 1  # runpp_3ph stops at a fixed 3e-8 pu, which is coarse on the net's own 100 MVA
    assert_matches(pp, net)


def test_each_vector_group_and_connection_from_a_file(pp, tmp_path):
    net = small_net(pp)
    pp.to_json(net, path := str(tmp_path / "net.json"))
    assert_matches(pp, net, path)


def test_transformers_keep_their_ratings(pp):
    net = small_net(pp)
    solution = tp.three_phase_power_flow(load_three_phase(net))
    pp.runpp_3ph(net, numba=False)
    np.testing.assert_allclose(100 * solution.bank_loading, net.res_trafo_3ph.loading_percent, 1e-5)


def test_a_cable_open_at_one_end_stays_charged(pp):
    net = small_net(pp)
    zero = {"r0_ohm_per_km": 0.7, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 9e3}
    cable = pp.create_line_from_parameters(net, 11, 9, 2, 0.2, 0.08, 2e4, 0.27, **zero)
    pp.create_switch(net, 9, cable, "l", closed=False)
    assert_matches(pp, net)


def test_a_very_stiff_grid_converges(pp):
    net = small_net(pp)
    net.ext_grid["s_sc_max_mva"] = 1e9
    assert_matches(pp, net)


def test_missing_zero_sequence_data_are_named(pp):
    net = small_net(pp)
    net.line.loc[1, "x0_ohm_per_km"] = np.nan
    with pytest.raises(pf.CaseError, match="line 1: x0_ohm_per_km is missing"):
        load_three_phase(net)
