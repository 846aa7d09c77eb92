import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pfjax import CaseError, CaseWarning, load, power_flow, save
from tests.io.balance import mismatch

T1 = "1, 1, 1, 0.0005, -0.004, 2,'MILL T1', 1, 1, 1.0\n0.004, 0.1, 100.0\n1.025, 0.0,"
SWITCHED = "40, 1, 0, 1, 1.03"


@pytest.fixture
def valley(load_text, sample):
    return lambda *edits, revision=33: load_text(sample(f"valley{revision}.raw", *edits), "v.raw")


def inserted(section, *lines):
    return f"0 / end of {section}", "\n".join([*lines, "0"])


def test_every_field_reaches_the_grid(valley):
    grid = valley()
    buses, loads, units, lines = grid.buses, grid.loads, grid.generators, grid.branches
    assert (grid.base_mva, grid.frequency_hz) == (100, 50)
    assert buses.id.tolist() == [10, 20, 30, 40, 50, 51]
    assert (buses.name[0], buses.name[-1]) == ("O'Neil, N/E", "FARM T2 star")
    assert_allclose([loads.p[0], loads.p_current[0], loads.p_impedance[0]], [0.5, 0.12, 0.08])
    assert_allclose([loads.q[0], loads.q_current[0], loads.q_impedance[0]], [0.2, 0.2, 0.3])
    assert_allclose(grid.shunts.g + 1j * grid.shunts.b, [0.005 + 0.12j, 0.05j])
    assert (units.name.tolist(), units.regulated_bus.tolist()) == (["G1", "1"], [-1, 2])
    assert_allclose([units.base_mva[0], units.r_source[0], units.x_source[0]], [200, 0.003, 0.25])
    assert_allclose([units.p_min[0], units.p_max[0], units.q_min[0]], [0.2, 1.8, -0.6])
    assert lines.circuit.tolist() == ["1", "2", "T1", "T2", "T2", "T2"]
    assert_allclose([lines.g_from[0], lines.b_from[0], lines.b_to[0]], [0.001, -0.02, 0.01])
    assert_allclose(lines.rating, [1.5, np.inf, 0.9, 0.8, 0.8, 0.2])
    assert_allclose([lines.tap[2], lines.x[2], lines.b_from[2]], [1.025 / 0.98, 0.09604, -0.004])
    assert_allclose(lines.x[3:], [0.1125, 0.0125, 0.1375])
    assert_allclose(lines.tap[3:], [1, 1.02, 1])
    assert_allclose(lines.shift[3:], [0, 0, -np.pi / 6])
    taps, banks = grid.tap_regulators, grid.shunt_regulators
    assert (taps.branch.tolist(), taps.bus.tolist(), banks.shunt.tolist()) == ([2], [2], [1])
    assert_allclose([taps.tap_min[0], taps.step[0]], [0.9 / 0.98, 0.0125 / 0.98])
    assert_allclose([banks.b_min[0], banks.b_max[0], banks.step[0]], [-0.05, 0.15, 0.05])
    assert "stay at their stored settings" in grid.origin.notes[-1]


def test_every_revision_gives_the_same_grid(valley, assert_same_network):
    expected = valley()
    old = valley(revision=30)
    assert_same_network(old.with_shunts(name="1"), expected)
    assert_same_network(valley(revision=35), expected)
    assert_same_network(valley(" 33,", " 32,"), expected)
    assert_same_network(valley(" 33,", " 31,", SWITCHED, "40, 1, 1.03"), expected)
    without_nodes = ("1.02, 0, 0,", "1.02, 0,", "1.01, 30, 0,", "1.01, 30,", "1, 30, 0,", "1, 30,")
    bank = "40, '1', 1, 0, 1, 1.03, 0.98, 0, 0, 100.0, ' ', 5.0, 1, 1, -5.0, 1, 3, 5.0, 0, 2, 20.0"
    bank_34 = "40, 1, 0, 1, 1.03, 0.98, 0, 100.0, ' ', 5.0, 1, -5.0, 3, 5.0"
    assert_same_network(
        valley(" 35,", " 34,", bank, bank_34, *without_nodes, revision=35), expected
    )
    with pytest.warns(CaseWarning, match="read as revision 30"):
        assert_same_network(valley(" 30 0 0 50.0", ",,,,50", revision=30), old)


@pytest.mark.parametrize(
    ("codes", "impedance", "first", "second"),
    [
        ("1, 1, 1, 0.0005, -0.0049749", "0.004, 0.19996", "1.05, 0", "1, 0"),
        ("2, 2, 2, 50e3, 0.01", "0.002, 0.09998, 50", "241.5, 230", "115, 115"),
        ("3, 3, 2, 50e3, 0.01", "100e3, 0.1, 50", "1.05, 0", "1, 115"),
        # Windings rated off the buses' voltages: the exciting current grows with NOMV1².
        ("3, 3, 2, 55125, 0.011025", "100e3, 0.1, 50", "1, 241.5", "0.92, 125"),
    ],
)
def test_every_code_describes_the_same_transformer(valley, codes, impedance, first, second):
    record = f"{codes}\n{impedance}\n{first},"
    lines = valley(T1, record, "0.98, 0.0\n", f"{second}\n").branches
    found = [lines.r[2], lines.x[2], lines.tap[2], lines.g_from[2], lines.b_from[2]]
    assert_allclose(found, [0.004, 0.19996, 1.05, 0.0005, -0.0049749], rtol=1e-5)


@pytest.mark.parametrize(("status", "closed"), [(0, ""), (2, "13"), (3, "12"), (4, "23")])
def test_status_opens_one_winding(valley, status, closed):
    lines = valley("'FARM T2', 1", f"'FARM T2', {status}").branches
    assert lines.closed[3:].tolist() == [winding in closed for winding in "123"]


def test_a_star_leg_of_zero_impedance_is_the_limit_of_a_small_one(valley):
    def terminal_powers(x_31):
        grid = valley(
            "0.002, 0.1, 80.0, 0.001, 0.03, 20.0, 0.001, 0.05,",
            f"0, .1, 80, 0, .03, 20, 0, {x_31},",
        )
        v = np.array(grid.buses.vm * np.exp(1j * grid.buses.va))
        v[5] = v[3] / (1 if grid.branches.tie[4] else 1.02)  # the star point follows winding 2
        left = mismatch(grid, v)
        return grid.branches.tie[4], [left[0], left[4]]

    (tied, exact), (untied, near) = terminal_powers(0.055), terminal_powers(0.05500001)
    assert (tied, untied) == (True, False)
    assert_allclose(exact, near, rtol=1e-5)


def test_impedance_correction_follows_ratio_or_angle(valley):
    nominal, named = valley().branches.x[2], ("17, 0,", "17, 4,")
    by_ratio = inserted("impedance correction", "4, 0.9, 0.8, 1.0, 1.0, 1.1, 1.4")
    assert_allclose(valley(*named, *by_ratio).branches.x[2], 1.1 * nominal)
    by_angle = inserted("impedance correction", "4, -30, 1.6, 10, 1.2, 0, 0")
    assert_allclose(valley(*named, *by_angle).branches.x[2], 1.3 * nominal)
    six = ", ".join(f"0.{n}, 1, 0" for n in (5, 6, 7, 8, 9, 95))
    long = inserted("impedance correction", f"4, {six}", "1.05, 1, 0.4, 0, 0, 0")
    lines = valley(*named, *long, revision=35).branches
    assert_allclose(lines.r[2] + 1j * lines.x[2], (0.004 + 0.1j) * 0.98**2 * (1 + 0.3j))
    with pytest.warns(CaseWarning, match="table 4 is not in the file"):
        valley(*named)


def test_load_parts_that_cancel_and_distributed_generation(valley):
    grid = valley(
        "25.0, 8.0", "25.0, 8.0, -20.0, 0, -5.0, 2.0", "2.0, 0, 'H", "2.0, 1, 'H", revision=35
    )
    v = np.full(6, 0.9 + 0j)
    drawn = mismatch(grid.with_loads(in_service=False), v) - mismatch(grid, v)
    assert_allclose(drawn[3], 25 - 20 * 0.9 - 5 * 0.81 + 1j * (8 - 2 * 0.81))
    assert_allclose(drawn[2], 40 + 6 * 0.9 + 4 * 0.81 + 1j * (10 + 4 * 0.9 + 6 * 0.81))
    units = grid.generators
    assert (units.bus[2], units.name[2], units.technology[2]) == (2, "DG1", "static")
    assert_allclose([units.p[2], units.q[2]], [0.07, 0.02])
    assert units.holds_voltage.tolist() == units.dispatchable.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("edit", "expected"),
    [(("1.02, 0, 200", "1.02, 40, 200"), [-1, 2]), (("1.01, 30,", "1.01, 10,"), [-1, -1])],
)
def test_a_swing_bus_neither_regulates_nor_is_regulated_remotely(valley, edit, expected):
    with pytest.warns(CaseWarning, match="set point holds locally"):
        assert valley(*edit).generators.regulated_bus.tolist() == expected


def test_wind_machines_take_their_limits_from_a_power_factor(valley):
    for mode, low in ((2, -0.3375), (3, 0.3375)):
        units = valley("70.0, 0.0, 1, 1.0", f"70, 0, 1, 1,,,,,,, {mode}, 0.8").generators
        assert_allclose([units.q_min[1], units.q_max[1]], [low, 0.3375])


def test_ties_and_switching_devices(valley):
    switches = inserted("switching devices", "30, 40, '@1', 0.0001", "20, 10, '@1', 0.002")
    assert valley(*switches, revision=35).branches.tie[:4].tolist() == [0, 0, 1, 0]
    assert valley(*switches, "=0.0001", "=0.01", revision=35).branches.tie[3]
    assert valley("0.02, 0.1, 0.01", "0.0, -1e-4, 0.01").branches.tie[1]


def test_an_open_coupler_splits_its_bus(valley):
    with pytest.warns(CaseWarning, match="new buses: 51 from 30"):
        grid = valley("'COUPLER', 2, 1", "'COUPLER', 2, 0", revision=35)
    ids = grid.buses.id
    assert (ids[grid.branches.from_bus[1]], ids[grid.branches.to_bus[2]]) == (51, 30)
    assert (ids[grid.loads.bus[0]], grid.buses.base_kv[5]) == (30, 115)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("0, 100.0, 33", "1, 100.0, 33"), "IC = 1"),
        (inserted("GNE", "'BOX', 'M', 1, 10, 2, 0, 0", "0, 1, 1", "0, 1.5"), "left out: BOX"),
        (inserted("induction machines", "50, 'M', 1,,,,,,,,,, 1, 2.5"), "draw PSET"),
        (inserted("loads", "50, 1, 1,,, 2"), "line 12, 13 repeat"),
        (("0 / end of owners", "0\n0\n0\n0\n0"), "Line 46 and all after it are ignored"),
    ],
)
def test_what_changes_the_network_is_warned_of(valley, edit, message):
    with pytest.warns(CaseWarning, match=message):
        valley(*edit)


def test_a_file_cut_short_is_warned_of(load_text, sample):
    with pytest.warns(CaseWarning, match="ends in the branch data"):
        load_text(sample("valley33.raw").partition("30, 40,'2 '")[0], "v.raw")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 33,", " 29,", ":1: this is RAW revision 29"),
        ("0, 100.0, 33", "0, 0, 33", ":1: .*SBASE is 0"),
        ("'TOWN'", "'TOWN", ":6: the quote"),
        ("30,'TOWN'", "20,'TOWN'", ":10: .*bus 30 is not among"),
        ("25.0, 8.0", "25.0, 8_0", ":11: in the load data, QL is 8_0"),
        ("25.0, 8.0", "nan, 8.0", ":11: .*PL is nan"),
        ("0 / end of fixed shunts\n", "", ":15: this line has 20 fields, but the fixed shunt"),
        ("0 / end of zones\n0 / end of transfers\n", "", "fields, but the owner data"),
        ("0.02, 0.1, 0.01", "0.02,, 0.01", ":20: .*X is missing"),
        ("30, 40,'2 '", "30, 30,'2 '", ":20: .*joins a bus to itself"),
        ("'T1', 1, 1, 1", "'T1', 4, 1, 1", ":22: .*CW is 4"),
        (
            "'T1', 1, 1, 1, 0.0005, -0.004, 2,'MILL T1', 1, 1, 1.0\n0.004",
            "1, 1, 3\n9e7",
            ":23: .*loss",
        ),
        ("0.004, 0.1, 100.0", "0, 0", ":22: .*zero impedance and a tap"),
        ("'PUMP', 13.8", "'PUMP', 0", ":30: .*no base voltage"),
        (
            "13.8, 0.0, -30.0, 20.0, 0.0, 0.0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0.0, 0.0\n",
            "",
            ":26: .*lacks",
        ),
    ],
)
def test_faults_name_the_line(valley, old, new, message):
    with pytest.raises(CaseError, match=message):
        valley(old, new)


SOLVED = {  # and whether with reactive limits
    "IEEE_14_bus_rev35.raw": False,
    "IEEE_14_v35_3_nudox.raw": True,
    "remoteControl.raw": False,
    "Illinois200.RAW": True,
    "SouthCarolina500.RAW": True,
}


def test_public_files_load_and_balance(public_data):
    unsolved = ("SwitchedShunt", "two", "case4", "zip_load", "nudox", "ieee9")
    paths = sorted((public_data / "raw").iterdir())
    assert len(paths) >= 14
    for path in paths:
        with warnings.catch_warnings(action="ignore", category=CaseWarning):
            left = mismatch(load(path))
        if not any(word in path.name for word in unsolved):
            assert max(np.abs(left.real).max(), np.abs(left.imag).max()) < 0.0125, path.name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfjax.CaseWarning")
def test_public_files_convert(public_data, tmp_path, assert_same_network):
    for path in sorted((public_data / "raw").iterdir()):
        grid = load(path)
        save(grid, tmp_path / "tables")
        assert_same_network(load(tmp_path / "tables"), grid, rtol=1e-15)
        save(grid, tmp_path / "case.m")
        v = np.exp(1j * np.asarray(grid.buses.va))  # at 1 pu, a ZIP load is its constant power
        assert_allclose(mismatch(load(tmp_path / "case.m"), v), mismatch(grid, v), atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfjax.CaseWarning")
@pytest.mark.parametrize("name", SOLVED)
def test_power_flow_reproduces_the_stored_point(public_data, name):
    grid = load(public_data / "raw" / name)
    solution = power_flow(grid, q_limits=SOLVED[name])
    assert solution.converged
    assert_allclose(solution.vm, grid.buses.vm, atol=1e-4)
    assert_allclose(solution.va, grid.buses.va, atol=1e-4)
