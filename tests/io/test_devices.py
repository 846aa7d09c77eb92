"""DC lines and FACTS from files. Expected values follow from the formats' own definitions."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pypower.api import case9, ppoption, runpf

import pfjax as pf
from pfjax import CaseError, CaseWarning, load, power_flow, save
from tests.io.balance import mismatch
from tests.pypower_case import pypower_flow

BRIDGE = "2, 20, 15, 0.3, 6, 230, 0.45"  # NB, ANMX, ANMN, RC, XC, EBAS, TR
TWO_TERMINAL = "two-terminal DC", "'L', 1, 10, 50, 250, 0, 4, 0.1", f"10, {BRIDGE}", f"20, {BRIDGE}"
VSC = "VSC DC", "'V', 1, 5", "10, 1, 2, 100, 0.8, 100, 2", "40, 2, 1, 19.7, 1.01, 100, 0, 150"
MULTI_TERMINAL = (
    *("multi-terminal DC", "'M', 3, 4, 3, 1, 20"),
    *(f"{bus}, {BRIDGE},,,,, {order}" for bus, order in ((10, 30), (20, 250), (30, -10))),
    *("1, 10", "2, 20", "3, 30", "4, 0"),
    *("1, 4, '1', 1, 8", "4, -2, '1', 1, 6", "3, 4, '1', 1, 20"),
)
FACTS = (
    "FACTS",
    "'UPFC', 30, 40, 1, 12, 3, 1.01, 80",  # the unit at bus 20 holds bus 30 too
    "'SSSC', 10, 20, 1, 9, 0, 1, 0, 0",
    "'CAP', 10, 20, 3,,,, 0,,,,,,,,, 0.01, 0.3",
    "'BOOST', 40, 30, 0",
    "'FAR', 50, 0, 1,,, 1.005, 60,,,,,,,,,,,, 40",
)
DCLINE = """mpc.dcline = [
  4 7 1 30 0 0 0 1.03 1.01 0 50 -90 90 -90 90 1 0.02;
  2 9 1 10 0 4 0 1.04 1.00 0 50 -90 90 -90 90 0 0.05;
  5 6 0 10 0 0 0 1.00 1.00 0 50 -90 90 -90 90 0 0;
];"""


@pytest.fixture
def valley(load_text, sample):
    def valley(*sections, edits=()):
        ends = [(f"0 / end of {name}", "\n".join([*lines, "0"])) for name, *lines in sections]
        text = sample("valley33.raw", *(part for pair in ends for part in pair))
        for old, new in zip(edits[::2], edits[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        return load_text(text, "v.raw")

    return valley


def converter(vm, kv, ka, degrees):
    """The TAP and MVA of a BRIDGE by PSS/E's equations, with a negative current if it inverts."""
    angle, drop = np.radians(degrees), 3 / np.pi * 6 * abs(ka)
    no_load = (kv / 2 + drop + 2 * 0.3 * ka) / np.cos(angle)
    end = np.arccos(np.cos(angle) - 2 * drop / no_load)
    tan_phi = 2 * (end - angle) + np.sin(2 * angle) - np.sin(2 * end)
    tan_phi /= np.cos(2 * angle) - np.cos(2 * end)
    mw = kv * ka + 4 * 0.3 * ka**2
    return 3 * np.sqrt(2) / np.pi * vm * 230 * 0.45 / no_load, mw + 1j * abs(mw) * tan_phi


@pytest.mark.slow
def test_dc_lines_meet_their_schedules(valley):
    grid = valley(TWO_TERMINAL, VSC, MULTI_TERMINAL)
    solution = power_flow(grid)
    lcc, vsc = solution.devices["lcc"], solution.devices["vsc"]
    kv, ka = 250 * np.asarray(lcc["vd"]), np.asarray(lcc["id"]) * [1, -1, 1, -1, -1] * 100 / 250
    assert_allclose([kv[0] * ka[0], kv[1] + 4 * ka[0], kv[0] - kv[1]], [50, 250, 10 * ka[0]])
    assert_allclose([kv[2] * ka[2], kv[3], kv[4] * ka[4]], [30, 250, -10])
    assert_allclose(kv[2:] - ka[2:] * [8, 6, 20], kv[2] - 8 * ka[2])  # all meet at DC bus 4
    degrees = np.degrees(lcc["angle"])
    assert ((degrees > 15 - 1e-6) & (degrees < 20 + 1e-6)).all()
    tap, mva = converter(np.asarray(solution.vm)[grid.devices["lcc"].bus], kv, ka, degrees)
    assert_allclose(100 * (lcc.p_drawn + 1j * lcc.q_drawn)[:, 0], mva, atol=1e-6)
    assert_allclose(grid.devices["lcc"].tap / lcc["tap"], tap)

    # 19.7 MW and a least loss of 0.15 MW leave the DC line, which has 100 kV at its other end.
    current = (100 - np.sqrt(100**2 - 4 * 5 * 19.85)) / (2 * 5)
    sent = 100 * current + 0.1 + 2 * current
    assert_allclose(100 * vsc.p_drawn[:, 0], [sent, -19.7])
    assert_allclose([100 * vsc.q_drawn[0, 0], solution.vm[3]], [0.75 * sent, 1.01])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "quantity", "expected"),
    [
        ("1, 10, -50, 250, 0, 4, 0", lambda kv, ka: kv[1] * ka, 50),
        ("2, 10, 200, 250, 0, 4, 0.1", lambda kv, ka: ka, 0.2),
        ("2, 10, 200, 600, 0, 4, 0.1", lambda kv, ka: ka, 0.18),  # the rectifier falls short
    ],
)
def test_orders_of_a_two_terminal_line(valley, order, quantity, expected):
    edits = "1, 10, 50, 250, 0, 4, 0.1", order
    edits += (f"20, {BRIDGE}", f"20, {BRIDGE},, 1.5, 0.3")
    lcc = power_flow(valley(TWO_TERMINAL, edits=edits)).devices["lcc"]
    base_kv = float(order.split(",")[3])
    assert_allclose(quantity(base_kv * lcc["vd"], lcc["id"][0] * 100 / base_kv), expected)


@pytest.mark.slow
def test_facts_follow_their_orders(valley):
    grid = valley(FACTS)
    assert {kind: rows.name.tolist() for kind, rows in grid.devices.items()} == {
        "sssc": ["SSSC"],
        "statcom": ["FAR"],
        "upfc": ["UPFC", "BOOST"],
    }
    assert grid.branches.closed[6:].tolist() == [True, True, True, False]
    assert (grid.branches.r[8], grid.branches.x[8]) == (0.01, 0.3)
    solution = power_flow(grid)
    arriving = -100 * (solution.p_to + 1j * solution.q_to)
    assert_allclose([arriving[6], arriving[7].real], [12 + 3j, 9], atol=1e-6)
    assert_allclose(solution.vm[2:4], [1.01, 1.005])


@pytest.mark.slow
def test_a_series_voltage_is_the_difference_of_its_ends(valley):
    grid = valley(("FACTS", "'U', 30, 40, 4,,,, 0,,,,,,,,, 0.02, 60"))
    v = np.asarray(power_flow(grid).v)
    assert_allclose((v[3] - v[2]) * abs(v[2]) / v[2], 0.02 * np.exp(1j * np.pi / 3), atol=2e-5)


@pytest.mark.parametrize(
    ("section", "edits", "message"),
    [
        (TWO_TERMINAL, (f"10, {BRIDGE}", f"10, {BRIDGE},,,,,,,,, 5"), "capacitors of L"),
        (MULTI_TERMINAL, ("\n1, 10\n", "\n1, 10,,,, 4\n"), "M has converters in series"),
        (FACTS, ("3, 1.01, 80", "3, 1.03, 80"), "set point of UPFC gives way"),
        (FACTS, ("'SSSC', 10, 20, 1", "'SSSC', 10, 20, 6"), r"IPFC \(SSSC\)"),
        (VSC, ("FARM T2', 1", "FARM T2', 2", "MILL T1', 1", "MILL T1', 0"), "40 has no swing bus"),
    ],
)
def test_what_is_changed_is_warned_of(valley, section, edits, message):
    with pytest.warns(CaseWarning, match=message):
        valley(section, edits=edits)


@pytest.mark.parametrize(
    ("section", "edits", "message"),
    [
        (TWO_TERMINAL, ("50, 250", "50, 0"), r"v.raw:33: .*VSCHD is 0"),
        (TWO_TERMINAL, ("50, 250", "-9000, 250"), r"v.raw:33: .*cannot carry"),
        (
            TWO_TERMINAL,
            ("0.3, 6", "0.3, -6"),
            r"v.raw:34: .*lcc 1 \(L\) at bus 10 has a negative xc",
        ),
        (VSC, ("40, 2, 1, 19.7", "40, 1, 1, 19.7"), r"v.raw:35: .*one end TYPE 1"),
        (MULTI_TERMINAL, ("\n3, 30\n", "\n3, 0\n"), r"v.raw:39: .*IBUS is 30, but no DC bus"),
        (FACTS, ("50, 0, 1", "50, 0, 3"), r"v.raw:45: .*J is 0"),
    ],
)
def test_faults_name_the_line(valley, section, edits, message):
    with pytest.raises(CaseError, match=message):
        valley(section, edits=edits)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfjax.CaseWarning")
def test_the_public_two_terminal_file_keeps_its_stored_voltages(public_data):
    grid = load(public_data / "raw" / "twoTerminalDc.raw")
    # Whatever solved the file ignored RC and RCOMP, fired at ANMN, and took cos φ as Vd / Vd0.
    simpler = grid.with_devices("lcc", rc=0, r_compound=0, angle_band=0, k=1)
    solution = power_flow(simpler, q_limits=True)
    stored = mismatch(grid)[[3, 7]]
    assert_allclose(100 * solution.devices["lcc"].p_drawn[:, 0], stored.real, atol=1e-3)
    assert_allclose(100 * solution.devices["lcc"].q_drawn[0, 0], stored[0].imag, atol=1e-2)
    assert_allclose(solution.vm, grid.buses.vm, atol=1e-4)
    assert_allclose(solution.va, grid.buses.va, atol=1e-4)


@pytest.fixture
def linked(tmp_path):
    save(load("case9"), path := tmp_path / "linked.m")
    path.write_text(path.read_text() + DCLINE)
    return path


@pytest.mark.slow
def test_dcline_is_matpowers_pair_of_generators(linked):
    with pytest.warns(CaseWarning, match="dcline=True"):
        assert not load(linked).devices
    with pytest.warns(CaseWarning, match="units at bus 2 take"):
        grid = load(linked, dcline=True)
    case = case9()
    del case["gencost"]
    case["gen"] = np.vstack([case["gen"], case["gen"][[0, 0, 0, 0]]]).astype(float)
    case["gen"][:3, 1], case["gen"][:3, 5] = 100 * grid.generators.p, [1.04, 1.04, 1.025]
    case["gen"][3:, [0, 1, 5]] = [4, -30, 1.03], [2, -10, 1.04], [7, 28.4, 1.01], [9, 9.5, 1]
    case["bus"][[3, 6, 8], 1] = 2
    bus = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"]
    assert_allclose(power_flow(grid).v, bus[:, 7] * np.exp(1j * np.radians(bus[:, 8])), atol=1e-7)


def test_dcline_is_written_back(linked, run_pfjax, assert_same_network):
    status, text, _ = run_pfjax("convert", linked, copy := linked.with_name("b.m"), "--dcline")
    assert status == 0 and "read only on request" in text
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        assert_same_network(load(copy, dcline=True), load(linked, dcline=True), rtol=1e-15)
    linked.write_text(linked.read_text().replace("5 6 0 10", "5 66 0 10"))
    with pytest.raises(CaseError, match=r"linked.m:\d+: row 3 of dcline has T_BUS = 66"):
        load(linked, dcline=True)


@pytest.mark.slow
def test_frozen_devices_keep_the_power_flow(linked, run_pfjax):
    frozen = linked.with_name("b.m")
    assert run_pfjax("convert", linked, frozen, "--dcline", "--freeze-devices")[0] == 0
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        expected = power_flow(load(linked, dcline=True)).v
    assert_allclose(pypower_flow(load(frozen))[0], expected, atol=1e-7)


@pytest.fixture
def every_kind(valley):
    grid, devices = valley(TWO_TERMINAL, VSC, MULTI_TERMINAL, FACTS[:-1]), pf.devices
    return grid.add_devices(
        devices.SVC(bus=4, regulated_bus=2, slope=0.03, b_min=-0.2, b_max=0.4, name="=A1"),
        devices.STATCOM(bus=4, control="current", i_set=0.1),
        devices.TCSC(branch=0, control="angle", alpha_set=2.9, xc=0.01, inductive=True),
        devices.TCPST(branch=1, control="angle", angle_set=0.1),
        devices.SeriesSource(branch=2, control="voltage", v_set=0.01, angle_set=-1),
        devices.ScheduledLink(from_bus=0, to_bus=4, from_control="reactive", p_set=0.1, p_max=2),
    )


@pytest.mark.parametrize("target", ["folder", "book.xlsx"])
def test_tables_hold_every_kind(every_kind, tmp_path, assert_same_network, target):
    exported = (getattr(pf.devices, name) for name in pf.devices.__all__)
    kinds = {cls.kind for cls in exported if hasattr(cls, "kind") and not cls.__abstractmethods__}
    assert set(every_kind.devices) == kinds
    save(every_kind, tmp_path / target)
    assert_same_network(load(tmp_path / target), every_kind, rtol=1e-15)
    save(every_kind.without_devices(), tmp_path / target)
    assert not load(tmp_path / target).devices


def test_typed_devices_need_few_columns(tmp_path):
    save(load("case9"), tmp_path)
    table = "Bus;B min (Mvar);B max (Mvar);Control\n5;-20;40,5;Voltage\n"
    (tmp_path / "SVC.csv").write_text(table)
    svc = load(tmp_path).devices["svc"]
    assert (svc.bus[0], svc.b_min[0], svc.b_max[0], svc.control[0]) == (4, -0.2, 0.405, "voltage")
    (tmp_path / "SVC.csv").write_text(table + "2;-20;40;\n")
    with pytest.raises(CaseError, match=r"SVC.csv:3: svc 2 at bus 2 and generator 2 .* both hold"):
        load(tmp_path)


def test_writers_name_the_devices_that_they_leave_out(every_kind, tmp_path):
    with pytest.warns(
        CaseWarning, match=r"lcc devices are left out, so the power flow differs \(5"
    ):
        save(every_kind, tmp_path / "a.m")

    @pf.devices.table
    class Brake(pf.devices.SVC):
        pass

    grid = load("case9").add_devices(Brake(bus=4, b_min=0, b_max=1))
    with pytest.warns(CaseWarning, match="brake devices are left out"):
        save(grid, tmp_path / "folder")
