"""A derivative of a dynamic study is right, or it raises."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pf
from pfjax import dynamics as dy

GRID = pf.Grid(
    buses=pf.Buses(id=[1, 2], kind=[3, 2]),
    branches=pf.Branches(from_bus=[0, 0], to_bus=[1, 1], x=0.6),
    generators=pf.Generators(bus=[0, 1], p=[0, 0.8]),
)
FLOW = pf.power_flow(GRID, tol=1e-12)


def machines(h):
    return dy.GENCLS(generator=[0, 1], h=jnp.array([0.0, 1.0]) * h, xd1=[1e-4, 0.25])


def run(h=4.0, events=(), **options):
    return pf.simulate(GRID, machines(h), events, until=0.3, flow=FLOW, **options)


def swing_mode(h):
    return pf.modes(GRID, machines(h), count=1, flow=FLOW)


REFUSED = {
    "clearing time": lambda h: pf.critical_clearing_time(GRID, machines(h), 1, flow=FLOW).cct_s,
    "eigenvector": lambda h: swing_mode(h).participation.real.sum(),
    "growth": lambda h: swing_mode(h).growth,
    "second of an eigenvalue": jax.grad(lambda h: swing_mode(h).frequency_hz[0]),
    "step": lambda dt: run(dt=dt).angle.sum(),
    "screen by energy": lambda h: pf.stability.screen_by_energy(GRID, machines(h)).margin[0],
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_no_derivative_raises(name):
    with pytest.raises((NotImplementedError, TypeError), match="derivative"):
        jax.eval_shape(jax.grad(REFUSED[name]), 4.0)


@pytest.mark.slow
def test_the_time_of_a_verdict_has_none():
    with pytest.raises(NotImplementedError, match="derivative"):
        jax.eval_shape(jax.grad(lambda h: run(h, dy.Fault(1, 0.0)).lost_at), 4.0)


@pytest.mark.slow
def test_simultaneous_events_have_one_sided_derivatives():
    def angle(times):
        events = dy.Fault(1, 0.0, times[0], x=0.2), dy.OpenBranch(0, times[1])
        options = {"dt": 0.002, "solver": dy.Trapezoid(tol=1e-11), "adjoint": diffrax.ForwardMode()}
        return run(events=events, **options).angle[-1, 1]

    both, at, step = jax.jit(lambda *a: jax.jvp(angle, *zip(a))), np.full(2, 0.1), 1e-6
    for along in np.diag([-1.0, 1.0]):
        value, slope = both(at, along)
        difference = (both(at + step * along, along)[0] - value) / step
        assert abs(slope) > 0.1
        np.testing.assert_allclose(slope, difference, rtol=2e-3)


@pytest.mark.slow
def test_a_direct_clearing_time_grows_as_the_root_of_the_inertia():
    def time(h):
        options = {"mode": [1], "reduced": True, "divisions": None, "heun_steps": 1, "flow": FLOW}
        return pf.stability.energy_margin(GRID, machines(h), 1, **options).cct_s

    def first(h):
        return jax.jvp(time, (h,), (1.0,))

    (value, slope), (_, curvature) = jax.jit(lambda h: jax.jvp(first, (h,), (1.0,)))(4.0)
    np.testing.assert_allclose([slope, curvature], [value / 8, -value / 64], rtol=1e-6)


@pytest.mark.slow
def test_equal_eigenvalues_share_the_derivative_of_their_mean():
    grid = pf.Grid(
        buses=pf.Buses(id=[1, 2, 3], kind=[3, 2, 2]),
        branches=pf.Branches(from_bus=[0, 0], to_bus=[1, 2], x=0.3),
        generators=pf.Generators(bus=[0, 1, 2], p=0.5),
    )
    flow = pf.power_flow(grid, tol=1e-12)

    def hz(h):
        models = dy.GENCLS(generator=[0, 1, 2], h=[0.0, h, 4.0], xd1=[1e-10, 0.25, 0.25])
        return pf.modes(grid, models, count=2, flow=flow).frequency_hz

    value, slope = jax.jit(lambda h: jax.jvp(hz, (h,), (1.0,)))(4.0)
    np.testing.assert_allclose(slope, -value / 16, rtol=1e-5)
