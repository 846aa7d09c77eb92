"""Gradients and batches, with a model that a user might write."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pf
from pfjax import dynamics as dy
from pfjax.dynamics.compiling import in_turn
from tests.dynamics_examples import BUS_7, LINE_5_7, book_machines, nine_bus

pytestmark = pytest.mark.slow
GRID = nine_bus()


@dy.table
class Droop(dy.AbstractGovernor):
    gain: jax.Array = dy.value("pu")

    states = ("power",)

    def initialise(self, s):
        return {"power": s.pm}, s.pm

    def evaluate(self, x, reference, s):
        demand = reference - self.gain * (s.speed - 1)
        power, rate = dy.blocks.limited_lag(x["power"], demand, 0.2, reference - 0.15, jnp.inf)
        return {"power": rate}, power


def swing(inertia, gain, dispatch, clearing):
    grid = GRID.with_generators(p=GRID.generators.p.at[1].set(dispatch))
    machines = book_machines(salient=True)
    models = machines.replace(h=machines.h.at[1].set(inertia)), Droop(generator=[1], gain=gain)
    events = dy.Fault(BUS_7, 0.0, clearing), dy.OpenBranch(LINE_5_7, clearing)
    flow = pf.power_flow(grid, start=pf.Voltages(1.0, 0.0), tol=1e-11)
    options = {"until": 1.0, "dt": 0.004, "solver": dy.Trapezoid(tol=1e-10), "flow": flow}
    run = pf.simulate(grid, models, events, **options)
    return jnp.mean((run.angle[:, 1] - run.angle[:, 0]) ** 2)


def test_gradients_match_finite_differences(monkeypatch):
    monkeypatch.setattr("pfjax.dynamics.run._LARGE", 0)  # take the path of a large grid
    both, at = jax.jit(jax.value_and_grad(lambda p: swing(*p))), np.array([6.4, 20.0, 1.5, 0.071])
    differences = [(both(at + d)[0] - both(at - d)[0]) / d.sum() / 2 for d in np.diag(1e-5 * at)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-4)
    # At 0.5 s the event falls on the end of a span, and of a step.
    at, d = np.array([300.0, 20.0, 1.5, 0.5]), np.array([0, 0, 0, 1e-6])
    np.testing.assert_allclose(both(at)[1][3], (both(at + d)[0] - both(at - d)[0]) / 2e-6, 1e-3)


def test_a_batch_of_faults_equals_a_loop_whatever_its_neighbours_do():
    flow = pf.power_flow(GRID, tol=1e-10)

    def run(bus, off, x):
        return pf.simulate(
            GRID, book_machines(), dy.Fault(bus, 0.0, off, x=x), until=1.0, flow=flow
        )

    faults = np.array([6, 3, 8, 4]), np.array([0.05, 0.1, 0.7, 0.1]), np.array([0, 0.1, 0, np.nan])
    batch = jax.jit(jax.vmap(run))(*faults)
    assert batch.status.tolist() == [0, 0, 1, 2] and "2 stable" in batch.summary()
    for member, fault in enumerate(zip(*faults, strict=True)):
        np.testing.assert_allclose(batch.angle[member], run(*fault).angle, atol=1e-9)


def test_members_in_turn_have_the_values_and_derivatives_of_a_batch():
    def plain(x, steps, word):
        return {"y": jnp.sin(x * steps), "count": steps + len(word)}

    def total(call, x):
        return jax.vmap(lambda each: call(each, jnp.array(2), "word")["y"])(x).sum()

    x, looped = jnp.array([0.3, 0.7]), functools.partial(in_turn, plain)
    assert "scan" in str(jax.make_jaxpr(functools.partial(total, looped))(x))
    for derived in (jax.jit, jax.grad, jax.jacfwd, jax.hessian):
        found, expected = (derived(functools.partial(total, call))(x) for call in (looped, plain))
        np.testing.assert_allclose(found, expected)


def test_a_real_grids_oddities_start_steady_and_ride_a_fault():
    """A tie, a dead bus, ZIP loads, shared buses and shafts, a motor and a unit with no machine."""
    grid = pf.Grid(
        buses=pf.Buses(id=[1, 2, 3, 4, 5], kind=[3, 1, 1, 2, 1]),
        branches=pf.Branches(
            from_bus=[0, 1, 2, 2], to_bus=[1, 2, 3, 4], x=[0.1, 0, 0.1, 0.1], closed=[1, 1, 1, 0]
        ),
        generators=pf.Generators(
            bus=[0, 3, 3, 1, 0], p=[0, 0.3, 0.3, 0.1, 0], in_service=[1, 1, 1, 1, 0]
        ),
        loads=pf.Loads(bus=[1, 2, 4], p=[0.6, 0.5, 0.1], q=0.1, p_current=0.4),
    )
    models = dy.Models(
        dy.GENCLS(generator=[0, 1, 2, 4], h=4.0, d=1.0, xd1=0.3),
        dy.IEEEG1(generator=[1], partner=2, k=20.0, t3=0.2, t4=0.3, k1=0.5, k2=0.5, pmax=0.7),
        dy.BusMeter(generator=[0], remote_bus=2),
        dy.ZipLoad(load=[0, 2], kp=1.0),
        dy.ThirdOrderMotor(load=[1], share=0.5, h=1.0, slip=0.02, x1=0.1, r2=0.02, x2=0.15, xm=3.0),
    )

    def run(models, on):
        with pytest.warns(pf.CaseWarning) as notes:
            found = pf.simulate(
                grid, models, dy.Fault(1, on, on + 0.08), until=3.0, keep_states=True
            )
        return found, " ".join(str(note.message) for note in notes)

    flat, notes = run(models, 9.0)
    assert "machine 1 at bus 2" in notes and "limit" not in notes
    assert flat.unsteadiness < 1e-9 and np.ptp(np.asarray(flat.states), axis=0).max() < 1e-8
    faulted, _ = run(models, 0.1)
    v, pm = np.asarray(faulted.v), np.asarray(faulted.pm)
    assert faulted.stable and np.abs(v[:, 1] - v[:, 2]).max() < 1e-5 and not v[:, 4].any()
    assert np.ptp(pm[:, 2]) > 0.01 and np.allclose(pm[:, 1], pm[:, 2])
    phase = faulted.states[-1, faulted.state_names.index("BusMeter of machine 1 at bus 1: phase")]
    assert abs(np.angle(v[-1, 2] * np.exp(-1j * float(phase)))) < 0.02
    limited, notes = run(models.replace("IEEEG1", pmax=0.5), 9.0)
    assert "IEEEG1 of machine 1 at bus 4: valve" in notes and "At t = 0" in limited.summary()


def test_the_program_of_a_closed_over_grid_is_small():
    def angles(bus):
        return pf.simulate(GRID, book_machines(), dy.Fault(bus, 0.0, 0.1), until=1.0).angle

    assert pf.jit(angles).lower(BUS_7).as_text().count("= stablehlo.") < 3500
