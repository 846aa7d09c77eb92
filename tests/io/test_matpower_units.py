"""Capability curves, technologies and names, to and from MATPOWER files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax.grid.capability import reactive_range
from tests.io.test_matpower_writer import line, two_buses

CURVE = "mpc.gen(1, 11:16) = [0 100 -80 80 -20 20];"
PUMP = {"p_min": -1, "p_max": 0, "q_min": 0, "q_max": 1}
NAMES = "mpc.gen_name = {'RIVER_1' 'HYDRO' 'Water'; 'HILL_1' 'WIND' 'Wind'};"


@pytest.fixture
def saved(tmp_path):
    def saved(grid):
        pf.save(grid, tmp_path / "copy.m")
        return pf.load(tmp_path / "copy.m")

    return saved


@pytest.mark.parametrize(
    ("addition", "mw", "mvar"),
    [
        (CURVE, 50, [-50, 50]),
        ("mpc.gen(1, 11:16) = [100 0 -20 20 -80 80];", 110, [-14, 14]),
        ("mpc.gen(1, 11:16) = [0 200 -80 80 40 -40];", 50, [-50, 50]),  # the limits cross
    ],
)
def test_mvar_limits_follow_the_output(
    load_text, tiny, saved, assert_same_network, addition, mw, mvar
):
    grid = load_text(tiny + addition)
    found = reactive_range(grid, np.full(len(grid.generators), mw / 100))
    assert_allclose(100 * np.array(found)[:, 0], mvar)
    assert_same_network(saved(grid), grid, rtol=1e-14)


@pytest.mark.parametrize(
    ("addition", "expected"),
    [
        ("mpc.genfuel = {'coal'; 'ess'};", ["", "storage"]),
        ("mpc.genfuel = {'unknown'; 'ng'}; mpc.gentype = {'W3'; 'GT'};", ["wind", ""]),
        ("mpc.gentype = {'ST' 'PV'};", ["", "solar"]),
        (NAMES, ["", "wind"]),
    ],
)
def test_fuels_and_types_give_the_technology(load_text, tiny, saved, addition, expected):
    grid = load_text(tiny + addition)
    assert grid.generators.technology.tolist() == expected
    assert saved(grid).generators.technology.tolist() == expected


def test_a_new_name_leaves_the_rest_of_gen_name(load_text, tiny, saved, tmp_path):
    grid = load_text(tiny + NAMES)
    copy = saved(grid.with_generators(name=[grid.generators.name[0], "NEW"]))
    assert copy.generators.name.tolist() == ["RIVER_1", "NEW"]
    assert "'NEW' 'WIND' 'Wind'" in " ".join((tmp_path / "copy.m").read_text().split())
    with pytest.warns(pf.CaseWarning, match="gen_name is left out"):
        saved(grid.replace(generators=pf.Generators(bus=[0])))


def test_units_that_hold_no_voltage_keep_their_mvar(load_text, tiny, saved):
    static = {"p": 0.1, "q": 0.05, "holds_voltage": [1, 0, 0], "dispatchable": [1, 1, 0]}
    units = pf.Generators(bus=[0, 0, 1], vm_set=[1.02, 1, 1], technology="solar", **static)
    with pytest.warns(pf.CaseWarning, match=r"hold no voltage .*\(2\).* not dispatchable"):
        copy = saved(load_text(tiny).replace(generators=units))
    units = copy.generators
    assert (copy.buses.kind.tolist(), units.technology[2]) == ([3, 1, 1], "solar")
    assert_allclose([units.q_min[1:], units.q_max[1:]], 0.05)
    assert_allclose([units.vm_set[1], units.p_min[2], units.p_max[2]], [1.02, 0.1, 0.1])


def test_an_open_end_and_a_units_voltage_limit_move_to_the_bus(saved):
    branches = line(b=0.2, closed=False, open_end="to")
    grid = two_buses(branches=branches, generators=pf.Generators(bus=[0], vm_max=1.04))
    with pytest.warns(pf.CaseWarning, match="Voltage limits of units .* open at one end"):
        copy = saved(grid)
    assert_allclose(copy.shunts.b, [0.1 + 1 / (1 / 0.1 - 0.1)])
    assert_allclose(copy.buses.vm_max, [1.04, 1.1])


def curve(*q_max):
    points = {"p": np.arange(len(q_max)), "q_min": 0.0, "q_max": np.array(q_max, float)}
    return {"capability_curves": pf.CapabilityCurves(generator=[0] * len(q_max), **points)}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"generators": pf.Generators(bus=[0], x_step_up=0.1)}, "Step-up"),
        ({"generators": pf.Generators(bus=[0], q_share=75)}, "q_share"),
        ({"generators": pf.Generators(bus=[0, 1], holds_voltage=[1, 0], **PUMP)}, "power factor"),
        ({"branches": line(rating=1, rated_by_current=True)}, "Current ratings"),
        ({"branches": line(element=1)}, "one element"),
        (curve(3, 2, 0), "first and last points"),
        (curve(0, 0), "no room"),
        ({"shunts": pf.Shunts(bus=[1]), "shunt_blocks": pf.ShuntBlocks(shunt=[0], b=1)}, "blocks"),
    ],
)
def test_every_loss_is_named(saved, tables, message):
    with pytest.warns(pf.CaseWarning, match=message):
        saved(two_buses(**tables))


@pytest.mark.parametrize(
    ("untidy", "tidy", "message"),
    [
        ("mpc.bus(2:3, 2) = 0;", "", "Bus 30, 20 has type 0"),
        ("mpc.bus(:, 2) = 1;", "mpc.bus(2, 2) = 1;", "bus 10, which has the largest"),
        ("mpc.gen(1, 6) = 0;", "", "set point of 0"),
        ("mpc.branch(1, 9) = -1;", "", "negative TAP of branch 1"),
        ("mpc.branch(2, 6) = -1;", "", "negative RATE_A of branch 2"),
        (
            "mpc.gencost = [1 0 0 3 0 0 0 0 80 900; 1 0 0 3 5 70 5 70 5 70];",
            "mpc.gencost = [1 0 0 2 0 0 80 900; 2 0 0 1 70 0 0 0];",
            "Row 1, 2 of gencost repeats a point",
        ),
    ],
)
def test_an_untidy_case_loads_with_a_warning(
    load_text, tiny, assert_same_network, untidy, tidy, message
):
    with pytest.warns(pf.CaseWarning, match=message):
        grid = load_text(tiny + untidy)
    assert_same_network(grid, load_text(tiny + tidy))
