"""The regulators of HVDC and FACTS devices: alone against the book, and all in one grid."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pfjax as pf
from pfjax import devices as dv
from pfjax import dynamics as dy
from pfjax.dynamics.devices.base import Solved
from pfjax.dynamics.devices.hvdc import Link
from pfjax.dynamics.states import as_pairs, as_phasors
from tests.devices.reference import FACTS
from tests.dynamics_examples import reference

OMEGA, CASES = 120 * np.pi, reference("devices")["cases"]


def first(tree):
    return jax.tree.map(lambda leaf: leaf[0], tree)


def solved(rows, x, dc=(), r=0.0, x_line=0.1):
    """A device at these unknowns, on a branch if it is in series."""
    branches = pf.Branches(from_bus=[0], to_bus=[1], r=r, x=x_line)
    return Solved(first(rows.rows(branches)), jnp.array(x), jnp.array(dc, complex), None)


def alone(table, point, v):
    """The steady states; the rates and currents of states and voltages; and their Jacobian."""
    model, v = first(table), np.array(v, complex)
    x, kept = jax.jit(type(model).initialise)(model, v, point, OMEGA)
    start = np.array([x.get(name, 0.0) for name in table.states])

    @jax.jit
    def both(x, pairs=as_pairs(v)):  # noqa: B008
        named = dict(zip(table.states, x, strict=True))
        rates, current = model.evaluate(named, kept, as_phasors(pairs), OMEGA)
        rates = jnp.array([getattr(rates[name], "rate", rates[name]) for name in table.states])
        return rates, as_pairs(current).ravel()

    blocks = jax.jit(jax.jacfwd(both, (0, 1)))(start, as_pairs(v))
    return start, both, [np.reshape(block, (len(block), -1)) for row in blocks for block in row]


def admittance(a, b, c, d, s):
    """What the network sees of a device, whichever states it is given."""
    return c @ np.linalg.solve(s * np.eye(len(a)) - a, b) + d


def assert_same_blocks(found, book):
    for s in (0.3j, 7j, 60j):
        np.testing.assert_allclose(admittance(*found, s), admittance(*book, s), atol=1e-9)


def test_an_svc_has_the_blocks_of_8_41_and_8_43():
    k, t, t1, t2, xt, b, v = 40.0, 0.15, 0.3, 0.8, 0.1, 0.5, 0.98 + 0.2j
    seen, vm, (vx, vy) = b / (1 - xt * b), abs(v), (v.real, v.imag)
    point = solved(dv.SVC(bus=0, b_min=-1.0, b_max=1.0, vm_set=vm), [seen])
    start, both, found = alone(
        dy.SVCRegulator(device=[0], k=k, t=t, t1=t1, t2=t2, xt=xt), point, [v]
    )
    np.testing.assert_allclose([*start, *both(start)[0]], [b, b, 0, 0], atol=1e-12)
    book = (
        np.array([[-1 / t, 0], [(t - t1) / (t * t2), -1 / t2]]),
        -k / (t * vm) * np.outer([1, t1 / t2], [vx, vy]),
        np.array([[0, vy], [0, -vx]]) / (1 - xt * b) ** 2,
        seen * np.array([[0, 1], [-1, 0]]),
    )
    assert_same_blocks(found, book)


def test_a_tcsc_has_the_blocks_of_8_47_and_8_49():
    k, t, t1, t2, b, v = -3.0, 0.15, 0.3, 0.8, 20.0, np.array([1.0 + 0.1j, 1.01 + 0.15j])
    (xi, yi), (xj, yj) = as_pairs(v)
    rows = dv.TCSC(branch=0, control="reactance", x_set=-1 / b, xc=0.04, x_included=0.1)
    table = dy.TCSCSusceptanceRegulator(device=[0], k=k, t=t, t1=t1, t2=t2)
    _, _, found = alone(table, solved(rows, [-1 / b]), v)
    loop, rotation = k / t * (yi * xj - xi * yj), np.kron([[1, -1], [-1, 1]], [[0, 1], [-1, 0]])
    book = (
        np.array([[-1 / t, loop], [(1 - t1 / t) / t2, (t1 * loop - 1) / t2]]),
        k * b / t * np.outer([1, t1 / t2], [-yj, xj, yi, -xi]),
        np.outer([yi - yj, xj - xi, yj - yi, xi - xj], [0, 1]),
        (b + 1 / 0.1) * rotation,  # the network has the branch's own reactance, which this undoes
    )
    assert_same_blocks(found, book)


def link(name, **settings):
    given = CASES[name]["inputs"]
    controls = ("current", "voltage") if name == "current_voltage" else ("power", "angle")
    v, vd = [given["kv_rect"], given["kv_inv"] * 1j], [1 + given["r_dc"], 1.0]
    ends = [
        solved(dv.LCC(bus=0, dc_bus=0, xc=0.07, k=1.0, control=c), [1, 1, (d + 0.07) / abs(e), 1])
        for c, d, e in zip(controls, vd, v, strict=True)
    ]
    columns = {key: given[key] for key in given.keys() & dy.LCCLink.columns().keys()} | settings
    return alone(dy.LCCLink(device=[0], inverter=1, **columns), Link(*ends, given["r_dc"]), v), v


def integrated(both, start, times):
    options = {"method": "DOP853", "t_eval": times, "rtol": 1e-9, "atol": 1e-11}
    return solve_ivp(lambda _, x: both(x)[0], (0, times[-1]), start, **options).y


@pytest.mark.parametrize("name", ["current_voltage", "power_extinction"])
def test_a_link_follows_a_step_of_its_order(name):
    ((start, both, (a, *_)), _), expected = link(name), CASES[name]["recomputed"]
    current, _, _, alpha, beta, _ = integrated(both, start, CASES[name]["inputs"]["times"])
    np.testing.assert_allclose(current, expected["id"], atol=1e-5)
    angles = [expected["alpha_deg"], expected["beta_deg"]]
    np.testing.assert_allclose(np.degrees([alpha, beta]), angles, atol=1e-5)
    modes = np.sort_complex([each for each in np.linalg.eigvals(a) if each])
    np.testing.assert_allclose(
        modes, np.array(expected["eig_re"]) + 1j * np.array(expected["eig_im"]), 1e-5
    )


def test_a_resistive_line_obeys_7_220_and_both_ends_absorb_vars():
    (start, both, _), v = link("current_voltage", l_dc=0.0)
    alpha, beta = start[3:5] + np.array([-0.05, 0.02])
    injected = as_phasors(both(np.array([9.0, 1, 1, alpha, beta, 0]))[1].reshape(2, 2))
    current = (1.14 * np.cos(alpha) - 1.125 * np.cos(beta)) / 0.16
    drawn = -np.array(v) * np.conj(injected)
    np.testing.assert_allclose(
        [*np.abs(injected), drawn.real.sum()], [current] * 2 + [0.02 * current**2]
    )
    assert (drawn.imag > 0).all()


def test_a_upfcs_capacitor_follows_5_192():
    flow, (given,) = FACTS["upfc"]["recomputed"], FACTS["upfc"]["inputs"]["devices"]
    v = (np.array(flow["vm"]) * np.exp(1j * np.array(flow["va"])))[[1, 5]]
    series, shunt = (
        size * np.exp(1j * (angle - np.angle(v[0])))
        for size, angle in (flow["devices"][0][name] for name in ("vb_polar", "ve_polar"))
    )
    drawn = (abs(v[0]) - shunt) / (given["r_shunt"] + 1j * given["x_shunt"])
    orders = {name: given[name] for name in ("p_set", "q_set", "r_shunt", "x_shunt")}
    unknowns = [series.real, series.imag, 0, drawn.imag, drawn.real]
    point = solved(dv.UPFC(branch=0, vm_set=1.08, **orders), unknowns, (), given["r"], given["x"])
    case, idle = CASES["upfc_dc_link"], {"t": 1e15, "t_shunt": 1e15}
    start, both, (a, *_) = alone(dy.UPFCRegulator(device=[0], tu=0.05, **idle), point, v)
    assert a[-1, -1] == pytest.approx(case["recomputed"]["eigenvalue"], rel=1e-5)
    start[3:5] = as_pairs(shunt * np.exp(1j * case["inputs"]["delta_e_step"]))
    vdc = integrated(both, start, case["inputs"]["times"])[-1]
    np.testing.assert_allclose(vdc, case["recomputed"]["vdc"], atol=1e-5)


@dv.table
class Reactor(dv.AbstractSeriesDevice):
    """A user's device, which has no dynamic model."""

    x: jax.Array = dv.value("pu")

    def equations(self, x, v):
        return self.line.drawn(v, self.line.current(v, impedance=1j * self.x)), []

    def equivalent(self, x):
        return 1j * self.x, 1.0


def every_device():
    """case39 with each kind, of which some are at a limit, fixed or out of service."""
    grid = pf.load("case39")
    ends = np.stack([grid.branches.from_bus, grid.branches.to_bus], axis=-1).tolist()

    def line(one, other):
        return ends.index([one - 1, other - 1])

    lcc = {"xc": 0.03, "id_set": 0.5, "p_set": 1.0}
    return grid.add_devices(
        dv.SVC(
            bus=[6, 11, 20],
            vm_set=[1.0, 1.1, 1.0],
            b_min=-2.0,
            b_max=[2, 0.2, 1],
            in_service=[1, 1, 0],
        ),
        dv.STATCOM(
            bus=[14, 26], regulated_bus=[-1, 27], vm_set=[1.02, 1.1], r=0.002, i_max=[3, 0.2]
        ),
        dv.TCSC(branch=line(26, 29), p_set=-2.1, x_min=-0.03, x_max=0.02),
        dv.SSSC(branch=line(4, 14), p_set=-2.8),
        dv.TCPST(
            branch=[line(16, 24), line(10, 13)],
            control=["flow", "angle"],
            p_set=-0.5,
            angle_set=0.002,
        ),
        dv.SeriesSource(branch=line(5, 8), p_set=3.6, q_set=0.5, v_max=0.002),
        dv.UPFC(branch=line(3, 18), p_set=-0.3, q_set=0.0, vm_set=1.03, r_shunt=0.003),
        Reactor(branch=line(1, 2), x=0.01),
        dv.LCC(bus=[21, 7], dc_bus=[1, 2], inverter=[0, 1], control=["power", "angle"], **lcc),
        dv.LCC(
            bus=[1, 3, 17],
            dc_bus=3,
            inverter=[0, 0, 1],
            control=["current", "current", "voltage"],
            **lcc,
        ),
        dv.VSC(
            bus=[18, 8],
            dc_bus=[4, 5],
            control=["power", "voltage"],
            ac_control=["reactive", "voltage"],
            p_set=0.5,
            vm_set=1.03,
            loss_linear=0.01,
        ),
        dv.DCLines(from_dc_bus=[1, 4], to_dc_bus=[2, 5], r=0.01),
        dv.ScheduledLink(
            from_bus=24, to_bus=12, p_set=0.3, from_control="reactive", vm_to_set=1.01
        ),
    ), line(26, 29)


GRID, TCSC_LINE = every_device()
MACHINES = dy.GENCLS(generator=np.arange(10), h=[40.0] * 9 + [0.0], d=200.0, xd1=0.03)
MODELS = dy.with_device_models(GRID, [MACHINES])
NEVER = 99.0


@pytest.fixture(scope="module")
def flow():
    return pf.power_flow(GRID, tol=1e-10)


def run(flow, fault=(0, NEVER, NEVER), opening=NEVER, models=MODELS):
    events = dy.Fault(*fault), dy.OpenBranch(TCSC_LINE, opening)
    with pytest.warns(pf.CaseWarning, match="reactor are held as constant impedances"):
        return pf.simulate(
            GRID, models, events, until=30.0, save_every=0.1, flow=flow, keep_states=True
        )


def final(found, name):
    return float(
        np.asarray(found.states)[-1, [name in each for each in found.state_names].index(True)]
    )


@pytest.mark.slow
def test_every_device_stays_still(flow):
    limits = [flow.devices[kind].limits() for kind in ("svc", "statcom", "series_source")]
    assert limits == [["", "b_max", ""], ["", "i_max"], ["v_max"]]
    found = run(flow)
    assert found.stable and found.unsteadiness < 1e-9
    np.testing.assert_allclose(found.v, np.tile(flow.v, (301, 1)), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("bus", [2, 3, 6, 7, 8, 14, 21, 25])
def test_the_devices_ride_a_bolted_fault_at_a_terminal_and_return(flow, bus):
    found = run(flow, (bus, 0.1, 0.17))
    assert found.stable and np.ptp(np.asarray(found.angle), axis=0).max() > 0.02, found
    np.testing.assert_allclose(np.asarray(found.v)[-1], flow.v, atol=2e-3)


@pytest.mark.slow
def test_regulators_reach_new_orders(flow):
    models = MODELS.replace("STATCOMRegulator", step=0.005).replace("TCSCRegulator", step=-0.05)
    with warnings.catch_warnings(action="ignore"):
        found = run(flow, models=models.replace("SVCRegulator", step=0.01))
    v, lines = np.asarray(found.v)[-1], GRID.branches
    assert abs(v[14]) == pytest.approx(1.025, abs=1e-5)
    moved = final(found, "SVCRegulator 1 at bus 7: amplifier") - flow.devices["svc"]["b"][0]
    assert float(moved) == pytest.approx(100 * (1.01 - abs(v[6])), abs=1e-4)
    z = complex(lines.r[TCSC_LINE], lines.x[TCSC_LINE] + final(found, "TCSCRegulator"))
    assert (v[25] * np.conj((v[25] - v[28]) / z)).real == pytest.approx(-2.15, abs=1e-3)


@pytest.mark.slow
def test_a_series_device_trips_with_its_branch(flow):
    found = run(flow, opening=0.0)
    assert found.stable and final(found, "TCSCRegulator") == pytest.approx(
        flow.devices["tcsc"]["x"][0]
    )


@pytest.mark.slow
def test_the_regulators_appear_in_the_modes(flow):
    with pytest.warns(pf.CaseWarning, match="svc.* get those of"):
        found = pf.modes(GRID, MACHINES, flow=flow)
    assert found.stable
    shares = np.abs(np.asarray(found.participation)).max(axis=0)
    moving = {
        name.split(" at ")[0] for name, p in zip(found.state_names, shares, strict=True) if p > 0.1
    }
    firsts = {f"{type(rows).__name__} 1" for rows in MODELS if rows.states and rows is not MACHINES}
    assert (
        firsts <= moving
        and not {"SVCRegulator 3", "STATCOMRegulator 2", "TCPSTRegulator 2"} & moving
    )


def test_devices_get_the_models_that_they_lack():
    models = dy.with_device_models(GRID, [dy.SVCRegulator(device=[1], k=7.0)])
    assert models["SVCRegulator"].device.tolist() == [1, 0, 2]
    assert models["SVCRegulator"].k.tolist() == [7, 100, 100]
    assert models["LCCLink"].covered().tolist() == [0, 1]
    assert models["LCCInjection"].device.tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("table", "event", "words"),
    [
        (dy.SVCRegulator(device=[3]), (), "the grid has 3"),
        (dy.SVCRegulator(device=[0, 0]), (), "svc 1 has 2 dynamic models"),
        (dy.LCCLink(device=[2], inverter=4), (), "alone on their DC grid"),
        (dy.TCSCSusceptanceRegulator(device=[0], k=-1.0), (), "can reach x = 0"),
        (dy.STATCOMRegulator(device=[1], vm_min=0.0), (), "STATCOMRegulator 2 at bus 27-28 needs"),
        (dy.SVCRegulator(device=[0]), dy.BranchFault(TCSC_LINE, 0.0), "branch of a tcsc"),
    ],
)
def test_what_cannot_be_simulated_is_refused(table, event, words):
    with pytest.raises(pf.CaseError, match=words):
        pf.simulate(GRID, [MACHINES, table], event, until=1.0)
