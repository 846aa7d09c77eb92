import copy
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pfjax import CaseError, CaseWarning, load, power_flow

pp = pytest.importorskip("pandapower")
from pandapower import networks  # noqa: E402
from pandapower.control.basic_controller import Controller  # noqa: E402

from tests.io.pandapower_nets import everything, imbalance, voltages  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::pfjax.CaseWarning")


@pytest.fixture(scope="module")
def original():
    return everything()


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def solved(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=30)
    return net


def test_every_element_balances_at_the_voltages_of_runpp(net):
    before, grid = pp.to_json(net), load(net)
    assert pp.to_json(net) == before
    assert grid.buses.id.tolist() == [*net.bus.index, 42, 43]
    assert (grid.base_mva, grid.frequency_hz, grid.buses.name[0]) == (37, 50, "Bü 3")
    assert imbalance(solved(net), grid) < 1e-7
    assert np.nanmax(abs(np.angle(voltages(net, grid) * np.exp(-1j * grid.buses.va)))) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("side", [9, 23, 30])
def test_a_switch_opens_one_winding_of_three(net, side):
    pp.create_switch(net, side, 0, "t3", closed=False)
    net.dcline["in_service"] = False
    assert imbalance(solved(net), load(net)) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["example_multivoltage", "create_cigre_network_mv"])
def test_shipped_networks_balance(name):
    net = solved(getattr(networks, name)())
    assert imbalance(net, load(net)) < 1e-6


@pytest.mark.slow
def test_the_power_flow_is_that_of_runpp(net):
    grid = load(net)
    solution, v = power_flow(grid), voltages(solved(net), grid)
    live = np.isfinite(v)
    assert solution.energised.tolist() == live.tolist()
    assert_allclose(np.asarray(solution.v)[live], v[live], atol=1e-8)
    assert_allclose(solution.generator_p[0] * 37, net.res_ext_grid.p_mw[0], atol=1e-6)
    assert_allclose(solution.generator_q[1] * 37, net.res_gen.q_mvar[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controllable", "settings"),
    [
        (True, (1, -10, -20, 140)),  # inductive
        (True, (1, -10, -38, 170)),  # capacitive
        (True, (10, -100, 20, 170)),  # so capacitive that the flow reverses
        (False, (1, -10, 0, 170)),
    ],
)
def test_facts_devices_give_the_voltages_of_runpp(controllable, settings):
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 4, 110)
    pp.create_ext_grid(net, 0)
    for ends in ((0, 1), (1, 2), (0, 3)):
        pp.create_line_from_parameters(net, *ends, 40, 0.05, 0.4, 10, 1)
    pp.create_loads(net, [1, 2], 30, 10)
    pp.create_svc(net, 1, 100, -400, 0.99, 120, controllable=controllable)
    pp.create_ssc(net, 2, 1, 30, 0.995, vm_internal_pu=1.01, controllable=controllable)
    pp.create_tcsc(net, 3, 2, *settings, controllable=controllable)
    grid = load(net)
    assert net.res_bus.empty and list(grid.devices) == ["statcom", "svc", "tcsc"]
    solution = power_flow(grid)
    assert_allclose(solution.v, voltages(solved(net), grid), atol=1e-8)
    svc, statcom, tcsc = (solution.devices[kind] for kind in ("svc", "statcom", "tcsc"))
    assert_allclose(np.degrees(svc["alpha"]), net.res_svc.thyristor_firing_angle_degree, atol=1e-4)
    assert_allclose(statcom["e"], net.res_ssc.vm_internal_pu, atol=1e-8)
    assert_allclose(tcsc["x"] * 1210, net.res_tcsc.x_ohm, atol=1e-5)


def test_json_gives_the_grid_of_the_object(net, load_text, assert_same_network):
    text = pp.to_json(net)
    assert_same_network(load_text(text, "net.JSON"), load(net), rtol=1e-13)
    assert_same_network(load_text(text.encode("utf-16"), "net"), load(net), rtol=1e-13)


@pytest.mark.slow
def test_json_imports_nothing_that_it_names(net, load_text, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("open(__file__ + '.ran', 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    content = json.loads(pp.to_json(net))
    content["_object"]["name"] = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    assert len(load_text(json.dumps(content), "net.json").buses) == 13
    assert not (tmp_path / "planted.py.ran").exists()


def test_costs(net):
    pp.create_poly_cost(net, 0, "gen", 20, cp0_eur=5, cp2_eur_per_mw2=0.1)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 10, 30], [10, 50, 40]])
    pp.create_poly_cost(net, 0, "load", 1)
    grid = load(net)
    costs = grid.costs
    assert any("costs of load 0 are left out" in each.sentence for each in grid.origin.omissions)
    assert_allclose(costs.coefficients[1], [5, 20 * 37, 0.1 * 37**2])
    assert_allclose(
        [costs.point_output[0] * 37, costs.point_cost[0]], [[0, 10, 50], [0, 300, 1900]]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: Controller(net), r"Controllers \(Controller"),
        (lambda net: pp.create_bus_dc(net, 300), r"bus_dc elements \(1\) are not modelled"),
        (lambda net: pp.set_user_pf_options(net, enforce_q_lims=True), "enforce_q_lims"),
        (lambda net: pp.create_gen(net, 40, 1), "gen 2 does not run"),
        (lambda net: pp.create_sgen(net, 30, 1), "sgen 2 takes the mean ZIP shares"),
        (lambda net: pp.create_impedance(net, 3, 5, 0, 1, 9, xtf_pu=2), "another impedance"),
    ],
)
def test_what_is_left_out_is_warned_of(net, change, message):
    change(net)
    with pytest.warns(CaseWarning, match=message):
        load(net)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("load", "bus", 77, "load 0: bus 77 is not among"),
        ("load", "p_mw", np.nan, "load 0: p_mw is missing"),
        ("bus", "vn_kv", 0, "bus 3: vn_kv is 0"),
        ("line", "length_km", np.nan, "line 10: length_km is missing"),
        ("switch", "element", 99, "switch 0: there is no line 99"),
        ("ext_grid", "in_service", False, "there is no slack"),
    ],
)
def test_faults_name_the_element(net, table, column, value, message):
    net[table][column] = value
    with pytest.raises(CaseError, match=message):
        load(net)
