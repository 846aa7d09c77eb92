"""One class of a user's device serves power flow, OPF and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pf
from pfjax import devices as dv
from pfjax import dynamics as dy

X, XD, VM_SET, GAIN = 0.2, 0.1, 1.02, 20.0


@dv.table
class Battery(dv.AbstractDevice):
    """The manual's, without losses."""

    unknowns = ("q",)

    bus: np.ndarray = dv.label(int, refers_to="buses")
    p: jax.Array = dv.value("pu")
    rating: jax.Array = dv.value("pu")

    def equations(self, x, v):
        return [-self.p - 1j * x[0]], [dv.magnitude(v[0]) - VM_SET]

    def bounds(self):
        spare = jnp.sqrt(self.rating**2 - self.p**2)
        return {"q": (-spare, spare)}

    def rates(self, x, v, residuals):
        return {"q": -GAIN * residuals["q"]}


@dv.table
class Source(dv.AbstractDevice):
    """1 pu behind `X`, which delivers no power at the start and keeps its angle."""

    unknowns = ("angle",)

    bus: np.ndarray = dv.label(int, refers_to="buses")

    def equations(self, x, v):
        drawn = v[0] * jnp.conj((v[0] - jnp.exp(1j * x[0])) / (1j * X))
        return [drawn], [-drawn.real]

    def rates(self, x, v, residuals):
        return {}


def two_buses(device):
    """A source of 1 pu, and the device at the far end of a reactance."""
    return pf.Grid(
        buses=pf.Buses(id=[1, 2], kind=[3, 1], vm_min=[1.0, 0.9], vm_max=[1.0, 1.1]),
        branches=pf.Branches(from_bus=[0], to_bus=[1], r=0.0, x=X),
        generators=pf.Generators(bus=[0], p=0.0, p_min=-1.0, p_max=1.0, base_mva=100.0),
        costs=pf.Costs(coefficients=[[0.0, 10.0]]),
    ).add_devices(device)


@pytest.mark.slow
@pytest.mark.parametrize("study", [pf.power_flow, pf.optimal_power_flow])
def test_it_holds_its_voltage_in_the_steady_state(study):
    found = study(two_buses(Battery(bus=1, p=0.5, rating=1.0)))
    angle = np.arcsin(0.5 * X / VM_SET)
    assert found.va[1] == pytest.approx(angle, abs=1e-6)
    q = (VM_SET**2 - VM_SET * np.cos(angle)) / X
    assert found.devices["battery"]["q"][0] == pytest.approx(q, abs=1e-6)


@pytest.mark.slow
def test_it_restores_its_voltage_in_a_run_as_far_as_its_rating_allows():
    def voltage(rating):
        grid = two_buses(Battery(bus=1, p=0.0, rating=rating))
        stiff, reactor = dy.GENCLS(generator=[0], h=0.0, xd1=XD), dy.SwitchShunt(1, 0.0, b=-0.3)
        found = pf.simulate(grid, stiff, reactor, until=0.5, dt=1e-3)
        return np.asarray(found.time), np.abs(np.asarray(found.v)[:, 1])

    # q = a V² - b V, and dq/dt = GAIN (VM_SET - V), which gives the time at which V is reached.
    emf = 1 - XD * (VM_SET - 1) / X
    a, b = 1 / (X + XD) + 0.3, emf / (X + XD)

    def held_by(q):
        return (b + np.sqrt(b**2 + 4 * a * q)) / (2 * a)

    (time, vm), first = voltage(1.0), held_by(VM_SET * (VM_SET - 1) / X)
    decay = (2 * a * VM_SET - b) * np.log((VM_SET - vm) / (VM_SET - first))
    np.testing.assert_allclose(-(2 * a * (vm - first) + decay) / GAIN, time, atol=1e-4)
    assert voltage(0.2)[1][-1] == pytest.approx(held_by(0.2), abs=1e-6)


@pytest.mark.slow
def test_its_own_angle_is_in_the_synchronous_frame():
    machine, step = dy.GENCLS(generator=[0], h=3.0, d=60.0, xd1=XD), dy.StepGenerator(0, 0, pm=0.5)
    found = pf.simulate(two_buses(Source(bus=1)), machine, step, until=4.0)
    assert found.angle[-1, 0] == pytest.approx(np.arcsin(0.5 * (XD + 2 * X)), abs=1e-6)
