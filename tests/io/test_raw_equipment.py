"""The machines, ratings, shunt blocks and composite elements of RAW files, and untidy ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pfjax import CaseWarning, load, power_flow
from pfjax.grid.equipment import element_rows
from tests.io.balance import mismatch
from tests.io.test_raw import SWITCHED, inserted

MILL = "70.0, 0.0, 1, 1.0"  # the end of the second machine's record
BLOCKS = "1, -5.0, 3, 5.0"


@pytest.fixture
def valley(load_text, sample):
    return lambda *edits, revision=33: load_text(sample(f"valley{revision}.raw", *edits), "v.raw")


@pytest.mark.parametrize(
    ("mode", "factor", "technology", "mvar"),
    [(1, 1, "wind", None), (2, 1, "wind", 0), (3, -0.8, "wind", -33.75), (4, 1, "static", 0)],
)
def test_a_machine_of_fixed_mvar_holds_no_voltage(valley, mode, factor, technology, mvar):
    units = valley(MILL, f"{MILL},,,,,,, {mode}, {factor}").generators
    assert (units.technology[1], units.holds_voltage[1]) == (technology, mvar is None)
    if mvar is not None:
        assert_allclose([units.q[1], units.q_min[1], units.q_max[1]], mvar / 100)


def test_equal_mvar_limits_fix_a_machine_unless_it_was_solved_beyond_them(valley):
    assert not valley("0.0, 50.0, -50.0", "7, 7, 7").generators.holds_voltage[1]
    assert valley("0.0, 50.0, -50.0", "30, 0, 0").generators.holds_voltage[1]
    assert valley("0.0, 90.0, -60.0", "0, 0, 0").generators.holds_voltage[0]  # the swing bus


def test_a_machine_on_a_load_bus_is_out_of_service(valley):
    with pytest.warns(CaseWarning, match="bus 20 have status 1, but are out of service"):
        assert valley("230.0, 2,", "230.0, 1,").generators.in_service.tolist() == [True, False]


def test_a_case_that_psse_solved_leaves_such_a_machine_out(public_data):
    with pytest.warns(CaseWarning, match="machines at bus 15"):
        grid = load(public_data / "systems/renewable14/mod_ren14.raw")
    assert abs(mismatch(grid)[grid.bus_index(15)]) < 0.01  # it would give 15 MW


def test_a_plant_splits_its_share_among_its_machines(valley):
    assert not valley().generators.q_share.any()
    machines = (f"50, {n}, 1, 0, {q}, -{q}, 1.01, 30,,,,,,,, 40" for n, q in ((1, 30), (2, 10)))
    grid = valley("13.8, 1,", "13.8, 2,", *inserted("generators", *machines))
    assert_allclose(grid.generators.q_share, [0, 100, 30, 10])


def test_step_up_and_baseload(valley):
    edit = "0.3, 0, 0, 1, 1, 100, 70.0, 0.0, 0", "0.3, 0.002, 0.15, 1.05, 1, 100, 70.0, 0.0, 2"
    units = valley(*edit, revision=35).generators
    found = [units.r_step_up, units.x_step_up, units.tap_step_up, units.dispatchable]
    assert_allclose(found, [[0, 0.002], [0, 0.15], [1, 1.05], [1, 0]])


def test_current_ratings_are_at_each_windings_rated_voltage(valley):
    assert valley("33, 0, 0", "33, 0, 1").branches.rated_by_current.tolist() == [1, 1, 0, 0, 0, 0]
    rated = "1.025, 0.0,", "1.025, 241.5,", "0.98, 0.0\n", "0.98, 110.4\n"
    lines = valley("33, 0, 0", "33, 1, 0", *rated).branches
    assert lines.rated_by_current.tolist() == [0, 0, 1, 1, 1, 1]
    assert_allclose(lines.current_scale_from[2:], [1.05, 1, 1, 1])
    assert_allclose(lines.current_scale_to[2:], [0.96, 0, 0, 0])


def test_three_windings_and_the_sections_of_a_line_are_one_element_each(valley):
    grid = valley(*inserted("multi-section lines", "10, -30, '&1', 1, 20"))
    assert element_rows(grid.branches).tolist() == [[0, 2, -1], [1, -1, -1], [3, 4, 5]]


@pytest.mark.parametrize(
    ("head", "blocks", "settings"),
    [
        (SWITCHED, "2, -5, 1, 10, 1, 45", [-10, -5, 10, 55]),
        (SWITCHED, "1, 10, 0, 0, 1, 45", [10]),
        ("40, 1, 1, 1, 1.03", "1, -4, 1, 10, 1, 45", [-4, 6, 10, 41, 45, 51, 55]),  # ADJM 1
        ("40, 2, 0, 1, 1.03", BLOCKS, []),  # continuous
    ],
)
def test_a_switched_shunt_has_the_settings_of_its_blocks(valley, head, blocks, settings):
    found = valley(SWITCHED, head, BLOCKS, blocks).shunt_blocks
    steps = 100 * np.repeat(found.b, found.steps)
    assert_allclose(sorted([*steps[steps < 0].cumsum(), *steps[steps > 0].cumsum()]), settings)
    assert set(found.shunt.tolist()) <= {1}


@pytest.mark.parametrize(
    ("tidy", "untidy", "message"),
    [
        ("'T1', 1, 1, 1", "'T1', 0, 1, 1", "CW = 0 is read as 1"),
        ("'T1', 1, 1, 1", "'T1', 1, 0, 1", "CZ = 0 is read as 1"),
        ("'T1', 1, 1, 1", "'T1', 1, 1, 0", "CM = 0 is read as 1"),
        ("'MILL T1', 1", "'MILL T1', 3", "meant for three windings"),
        ("230.0, 2,", "230.0, 0,", "Bus 20 has type 0"),
        ("115.0, 1,", "115.0, 0,", "Bus 30 has type 0"),
        ("-60.0, 1.02", "-60.0, 0", "set point of 0"),
        ("1.1, 0.9, 1.02, 0.99", "0.9, 1.1, 1.02, 0.99", "RMI is above RMA in line 24"),
        ("1.02, 0.99", "0.99, 1.02", "VMI is above VMA"),
        ("1.03, 0.98", "0.98, 1.03", "VSWLO is above VSWHI"),
    ],
)
def test_an_untidy_file_loads_with_a_warning(valley, assert_same_network, tidy, untidy, message):
    with pytest.warns(CaseWarning, match=message):
        grid = valley(tidy, untidy)
    assert_same_network(grid, valley())


LINK = """\
0, 100.0, 33, 0, 0, 60.0
A link beside an AC line

1,'SOURCE',115.0,3,1,1,1,1.04,0.0
2,'SINK',115.0,1,1,1,1,1.0,-3.0
0
2,'1',1,1,1,250.0,20.0
0
2,'1',1,0.0,50.0
0
1,'1',250.0,0.0,999.0,-999.0,1.04,0,100.0
0
1,2,'1',0.0,0.034,0.0
0
0
0
'1',1,6.2,-100.0,460.0,300.0,0.0,0.1,I,0.0,0,0.0
1,4,20.0,15.0,0.0,6.8,115.0,0.7478,0.99365,1.5,0.51,0.00625,0,0,0,1,0.0
2,4,18.0,20.0,0.0,6.8,115.0,0.7478,0.935,1.5,0.51,0.00625,0,0,0,1,0.0
Q
"""


@pytest.mark.slow
def test_a_link_with_crossed_angle_limits_delivers_its_order(load_text):
    with pytest.warns(CaseWarning, match="ANMN is above ANMX in line 19"):
        flow = power_flow(load_text(LINK, "link.raw"))
    assert_allclose(100 * flow.generator_p.sum(), 250 + 6.2 * (100 / 460) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("tap", [0.9, 1.05, 1.07, 1.2])
def test_a_link_starts_even_if_its_inverter_seems_blocked(load_text, tap):
    grid = load_text(LINK.replace("2,4,18.0,20.0", "2,4,22.0,20.0"), "link.raw")
    flow = power_flow(grid.with_devices("lcc", tap=grid.devices["lcc"].tap.at[1].set(tap)))
    assert_allclose(100 * flow.generator_p.sum(), 250 + 6.2 * (100 / 460) ** 2)


def test_revision_36_as_psse_writes_it(public_data, assert_same_network):
    names = ("v35", "v36", "v36_labeled")
    old, *new = (load(public_data / f"raw/ieee9_{name}.raw") for name in names)
    for grid in new:
        assert_allclose(mismatch(grid), mismatch(old), atol=1e-9)
    assert_same_network(*new)
