"""Autodiff against the blocks that Wang, Song and Irving derive by hand, and against differences.

One structure serves every test, so that its programs compile once.
"""

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax import dynamics as dy
from pfjax.stability import linearise
from tests.stability.book import assert_same_spectrum, nine_bus

GRID = nine_bus()[0]
MACHINE = {"h": 6.4, "d": 1.5, "ra": 0.004, "xd": 0.9, "xd1": 0.12, "xd2": 0.09, "xq": 0.86}
MACHINE |= {"xq1": 0.2, "xq2": 0.11, "td1": 6.0, "td2": 0.04, "tq1": 0.5, "tq2": 0.07}
EXCITER = {"tr": 0.03, "ka": 40.0, "ta": 0.05, "ke": 0.9, "te": 0.4, "kf": 0.06, "tf": 0.8}
STABILISER = {"ks": 5.0, "t1": 0.3, "t2": 0.05, "t3": 0.25, "t4": 0.04, "t5": 8.0, "t6": 0.02}
GOVERNOR = {"k_delta": 20.0, "k_hard": 0.9, "k_soft": 4.0, "ti": 5.0, "ts": 3.0, "tw": 1.2}
XC, RATING = 0.05, 2.0
MODELS = dy.Models(
    dy.SixthOrderMachine(generator=[1], **MACHINE),
    dy.GENCLS(generator=[0, 2], h=[23.64, 3.01], d=2.0, xd1=[0.0608, 0.1813]),
    dy.IEEEVC(generator=[1], rc=0.0, xc=XC),
    dy.IEEEX1(generator=[1], **EXCITER),
    dy.LeadLagStabiliser(generator=[1], **STABILISER),
    dy.HydroGovernor(generator=[1], rating=RATING, **GOVERNOR),
    dy.ZipLoad(load=[0], p_impedance=0.2, p_current=0.3, q_impedance=0.6, q_current=0.25),
    dy.ExponentialLoad(load=[1], alpha=1.3, beta=2.4),
    dy.ThirdOrderMotor(load=[2], h=1.0, slip=0.012, r1=0.02, x1=0.1, r2=0.02, x2=0.1, xm=3.0),
)


@pytest.fixture(scope="module")
def linear():
    return linearise(GRID, MODELS)


@pytest.fixture(scope="module")
def flow():
    return jax.tree.map(np.asarray, pf.power_flow(GRID, tol=1e-10))


def voltage(flow, bus):
    return flow.vm[bus] * np.exp(1j * flow.va[bus])


def injection_by_voltage(linear, bus, s):
    """ΔI / ΔV of the models at a bus. Unlike A, B, C and D, it is the same for any states."""
    a, b, c, d = (each.toarray() for each in linear.blocks(network=False))
    v = [2 * bus, 2 * bus + 1]
    return -(c @ np.linalg.solve(s * np.eye(len(a)) - a, b) + d)[np.ix_(v, v)]


def unit_of_the_book(v, current, s):
    """ΔI / ΔV from equations 8.6, 8.7, 8.14, 8.15, 8.17, 8.26 and 8.28."""
    m, e, p, g = (type("Data", (), data) for data in (MACHINE, EXCITER, STABILISER, GOVERNOR))
    delta0 = np.angle(v + (m.ra + 1j * m.xq) * current)
    turn = np.array([[np.sin(delta0), -np.cos(delta0)], [np.cos(delta0), np.sin(delta0)]])
    (vd0, vq0), (id0, iq0) = turn @ [v.real, v.imag], turn @ [current.real, current.imag]
    ed0, eq0 = vd0 + m.ra * id0 - m.xq2 * iq0, vq0 + m.ra * iq0 + m.xd2 * id0
    kd, kq = (m.xd - m.xd2) / (m.xd1 - m.xd2), (m.xq - m.xq2) / (m.xq1 - m.xq2)
    kcd, kcq = np.array([vd0 - XC * iq0, vq0 + XC * id0]) / abs(v + 1j * XC * current)
    saliency, both = m.xd2 - m.xq2, g.k_hard + g.k_soft

    # Each variable is a row of the identity, so that each equation is a row of coefficients.
    delta, w, eq1, eq2, ed1, ed2, efq, vr, vf, vm, v1, v2, v3, vs, mu, xi, pm, i_d, i_q, *xy = (
        np.eye(21)
    )
    vd, vq = turn @ xy + np.outer([vq0, -vd0], delta)
    pe = iq0 * eq2 + id0 * ed2 + (ed0 - saliency * iq0) * i_d + (eq0 - saliency * id0) * i_q
    equations = np.array(
        [
            s * delta - 120 * np.pi * w,
            2 * m.h * s * w + m.d * w + pe - pm,
            m.td1 * s * eq1 + kd * eq1 - (kd - 1) * eq2 - efq,
            m.td2 * s * eq2 - eq1 + eq2 + (m.xd1 - m.xd2) * i_d,
            m.tq1 * s * ed1 + kq * ed1 - (kq - 1) * ed2,
            m.tq2 * s * ed2 - ed1 + ed2 - (m.xq1 - m.xq2) * i_q,
            vd - ed2 + m.ra * i_d - m.xq2 * i_q,
            vq - eq2 + m.xd2 * i_d + m.ra * i_q,
            e.te * s * efq + e.ke * efq - vr,
            e.ta * s * vr + vr + e.ka * (vf + vm - vs),
            e.tf * s * vf + vf + e.kf / e.te * (e.ke * efq - vr),
            e.tr * s * vm + vm - kcd * (vd - XC * i_q) - kcq * (vq + XC * i_d),
            p.t6 * s * v1 + v1 - p.ks * w,
            s * (v1 - v2) - v2 / p.t5,
            s * (p.t1 * v2 - p.t2 * v3) - v3 + v2,
            s * (p.t3 * v3 - p.t4 * vs) - vs + v3,
            g.ts * s * mu + g.k_delta * w + xi,
            s * xi + both / g.ts * (g.k_delta * w + xi) - (g.k_hard * mu - xi) / g.ti,
            s * pm - 2 * RATING * ((g.k_delta * w + xi) / g.ts + mu / g.tw) + 2 * pm / g.tw,
        ]
    )
    solved = -np.linalg.solve(equations[:, :-2], equations[:, -2:])
    return turn.T @ (solved[-2:] - np.outer([iq0, -id0], solved[0]))


@pytest.mark.parametrize("s", [0.1j, -0.3 + 2j, 9j, 70j])
def test_a_unit_with_exciter_stabiliser_and_governor(linear, flow, s):
    v = voltage(flow, 1)
    current = np.conj((flow.generator_p[1] + 1j * flow.generator_q[1]) / v)
    expected = unit_of_the_book(v, current, s)
    np.testing.assert_allclose(injection_by_voltage(linear, 1, s), expected, 0, 1e-8)


# 8.36 is 8.37 with b + 2c for 2 - m, where b is the share of current and c that of power.
@pytest.mark.parametrize(("load", "of_p", "of_q"), [(0, 1.3, 0.55), (1, 2 - 1.3, 2 - 2.4)])
def test_static_loads(linear, flow, load, of_p, of_q):
    bus = GRID.loads.bus[load]
    p, q = (np.asarray(s)[load] / flow.vm[bus] ** 2 for s in (GRID.loads.p, GRID.loads.q))
    x, y = np.cos(flow.va[bus]), np.sin(flow.va[bus])
    gxx = p * (of_p * x * x - 1) + q * of_q * x * y
    bxy = q * (of_q * y * y - 1) + p * of_p * x * y
    byx = q * (of_q * x * x - 1) - p * of_p * x * y
    gyy = p * (of_p * y * y - 1) - q * of_q * x * y
    expected = [[gxx, bxy], [-byx, gyy]]
    np.testing.assert_allclose(injection_by_voltage(linear, bus, 1j), expected, 0, 1e-9)


def test_the_jacobian_matches_differences_of_the_simulations_equations(linear):
    system = dy.initialise(GRID, MODELS)
    both = jax.jit(lambda system, x, v: (system.f(x, v), system.g(x, v).ravel()))
    start, states = np.append(system.x0, system.v0), len(system.state_names)

    def at(point):
        return np.concatenate(both(system, point[:states], point[states:].reshape(-1, 2)))

    columns = [(at(start + h) - at(start - h)) / 2e-6 for h in 1e-6 * np.eye(len(start))]
    kept = [system.state_names.index(name) for name in linear.state_names]
    kept += range(states, len(start))
    a, b, c, d = (each.toarray() for each in linear.blocks())
    expected = np.transpose(columns)[np.ix_(kept, kept)]
    np.testing.assert_allclose(np.block([[a, b], [c, d]]), expected, 1e-6, 1e-6)


def test_a_motors_emf_turns_with_the_reference(linear):
    found = pf.modes(GRID, MODELS)
    assert found.reference_modes == 1
    assert_same_spectrum(found.spectrum(), np.linalg.eigvals(linear.state_matrix()), 1e-8)


def test_a_small_dead_band_is_absent_and_a_wide_one_opens_the_loop(linear):
    def matrix(width, **options):
        models = MODELS.replace("HydroGovernor", dead_band=width)
        return linearise(GRID, models, **options).state_matrix()

    np.testing.assert_array_equal(matrix(0.01), linear.state_matrix())
    for opened in (matrix(0.1), matrix(0.01, small_dead_band=0.0)):
        assert set(linear.state_names) - set(opened) == {
            "HydroGovernor of machine 1 at bus 2: gate"
        }


def test_a_state_on_its_limit_is_frozen(linear):
    name = "HydroGovernor of machine 1 at bus 2: gate"
    free = pf.modes(GRID, MODELS)
    gate = np.asarray(linear.x0)[free.state_names.index(name)]
    found = pf.modes(GRID, MODELS.replace("HydroGovernor", gate_max=gate))
    rest = linear.state_matrix().drop(index=name, columns=name)
    assert_same_spectrum(found.spectrum(), np.linalg.eigvals(rest), 1e-8)
    assert f"Held on a limit: {name}" in found.summary()
