"""Impossible orders and bad data get a message that names the device."""

import numpy as np
import pytest

import pfjax as pf
from pfjax import devices as dv
from tests.devices.reference import facts_grid, hvdc_grid, network

GRID = network("case5.m")  # a ring of buses 1, 2 and 3, and radial branches to the units
SVC = {"b_min": -1, "b_max": 1}
PAIR = {"bus": [1, 2], "dc_bus": 1}
LCC = PAIR | {"inverter": [False, True], "xc": 0.07}
RESONANCE = np.pi - np.pi / (2 * 2.5)

FAULTS = {
    r"svc 2 \(East\) at bus 1 and svc 1 at bus 1 both hold the voltage of bus 1": lambda: [
        dv.SVC(bus=[0, 0], name=["", "East"], **SVC)
    ],
    "statcom 1 at bus 2 and generator 1 at bus 4 both hold": lambda: [
        dv.STATCOM(bus=1, regulated_bus=3)
    ],
    r"upfc 1 on branch 1 \(1-2\) and svc 1 at bus 1 both hold": lambda: [
        dv.SVC(bus=0, **SVC),
        dv.UPFC(branch=0),
    ],
    "lcc 1 at bus 2 is on a DC grid in which every converter fixes": lambda: [
        dv.LCC(**LCC, control="current")
    ],
    "vsc 1 at bus 2 .* nothing sets the DC voltage": lambda: [dv.VSC(**PAIR, control="power")],
    r"tcpst 1 on branch 4 \(2-4\) .* radial": lambda: [dv.TCPST(branch=3)],
    r"tcpst 1 on branch 2 \(1-3\) .* every other way round": lambda: [
        dv.SSSC(branch=0),
        dv.TCPST(branch=1),
    ],
    r"tcsc 1 on branch 1 \(1-2\) is fired at its resonance": lambda: [
        dv.TCSC(branch=0, xc=0.02, control="angle", alpha_set=RESONANCE + 0.01)
    ],
    "tcsc 1 .* cannot reach x_set": lambda: [
        dv.TCSC(branch=0, xc=0.02, control="reactance", x_set=-0.01)
    ],
    "tcsc 1 .* series resonance": lambda: [dv.TCSC(branch=0, x_min=-0.3, x_max=0)],
    "tcsc 1 .* second resonance": lambda: [dv.TCSC(branch=0, xc=0.02, tuning=3.5, inductive=True)],
    "tcsc 1 .* has no range": lambda: [dv.TCSC(branch=0)],
    "tcpst 1 .* shares its branch with sssc 1": lambda: [dv.SSSC(branch=0), dv.TCPST(branch=0)],
    "svc 1 at bus 1 has b_min above b_max": lambda: [dv.SVC(bus=0, b_min=1, b_max=-1)],
    "svc 1 at bus 1 has vm_set = nan": lambda: [dv.SVC(bus=0, vm_set=np.nan, **SVC)],
    "svc.bus is 5 in row 1": lambda: [dv.SVC(bus=5, **SVC)],
    "SVC.control holds 'volts'. Give one of voltage,": lambda: [
        dv.SVC(bus=0, control="volts", **SVC)
    ],
    "lcc 1 at bus 2 has angle_set outside .* radians": lambda: [
        dv.LCC(**LCC, control=["current", "voltage"], angle_set=15)
    ],
    "lcc 2 at bus 3 has a negative p_set": lambda: [
        dv.LCC(**LCC, control=["voltage", "power"], p_set=[0, -1])
    ],
    "vsc 2 at bus 3 and vsc 1 at bus 2 both hold one DC voltage": lambda: [
        dv.VSC(**PAIR, control="voltage")
    ],
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault_names_its_device(message):
    with pytest.raises(pf.CaseError, match=message):
        GRID.add_devices(*FAULTS[message]())


def test_a_slope_an_outage_or_a_fixed_setting_makes_the_order_possible():
    grid = GRID.add_devices(
        dv.SVC(bus=[0, 0, 0], slope=[0, 0.02, 0], in_service=[True, True, False], **SVC),
        dv.TCPST(branch=3, control="angle"),
        dv.VSC(**PAIR, control="voltage", droop=[0, 0.05]),
    )
    assert repr(grid).count("3 svc, 1 tcpst, 2 vsc") == 1


def test_a_series_device_needs_a_branch_with_impedance():
    tied = GRID.with_branches(tie=np.arange(5) == 0)
    with pytest.raises(pf.CaseError, match=r"sssc 1 on branch 1 \(1-2\) is on a bus tie"):
        tied.add_devices(dv.SSSC(branch=0))


def test_unknown_kind():
    with pytest.raises(pf.CaseError, match=r"no devices of kind 'tcsc'\. It has svc"):
        facts_grid("svc").with_devices("tcsc", p_set=1)


@pytest.mark.parametrize(
    "study",
    [
        lambda grid: pf.power_flow(grid, solver=pf.GaussSeidel()),
        lambda grid: pf.power_flow(grid, solver=pf.RectangularNewton()),
        lambda grid: pf.power_flow(grid, solver=pf.Alternating()),
        lambda grid: pf.powerflow.multi_terminal_flow(grid),
        lambda grid: pf.powerflow.mismatch(grid, 1.0, 0.0),
        lambda grid: pf.security.decoupled_outage(grid, 0),
        lambda grid: pf.threephase.to_three_phase(grid),
    ],
)
def test_a_study_with_no_model_of_devices_refuses(study):
    with pytest.raises(pf.CaseError, match=r"devices|svc"):
        study(facts_grid("svc"))


def test_the_decoupled_method_refuses_series_devices():
    with pytest.raises(pf.CaseError, match="has upfc devices"):
        pf.power_flow(facts_grid("upfc"), solver=pf.FastDecoupled())


def test_the_simple_method_needs_moving_taps():
    with pytest.raises(pf.CaseError, match="lcc 1 to move its tap"):
        pf.powerflow.multi_terminal_flow(hvdc_grid("power_tap__voltage_tap"))


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (lambda self, x, v: ([0], [0, 0]), "1 powers and 2 residuals"),
        (lambda self, x, v: ([0], [v[0] - 1]), "a real residual"),
    ],
)
def test_a_users_equations_of_the_wrong_shape(equations, message):
    body = {"__annotations__": {"bus": int}, "bus": dv.label(int, refers_to="buses")}
    body |= {"unknowns": ("q",), "equations": equations}
    device = dv.table(type("Gadget", (dv.AbstractDevice,), body))
    with pytest.raises(pf.CaseError, match=f"Gadget.equations returned.*{message}"):
        pf.power_flow(GRID.add_devices(device(bus=0)))
