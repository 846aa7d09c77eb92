"""The dynamic power flow, as a scan over the spans between events."""

import math
from collections.abc import Iterable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from pfjax.backend.compiling import filter_jit
from pfjax.dynamics.events import HAIR, in_order
from pfjax.dynamics.threephase.equations import System
from pfjax.dynamics.threephase.events import Change, grid_at
from pfjax.dynamics.threephase.plants import Plants, PlantState, PlantUnits
from pfjax.dynamics.threephase.trajectory import ThreePhaseTrajectory
from pfjax.dynamics.trajectory import SimulationStatus
from pfjax.errors import CaseError
from pfjax.grid.origin import Topic
from pfjax.grid.study import study
from pfjax.numerics.refusals import lacking_derivative, refuse_derivative
from pfjax.numerics.stepping.dae import DAE, Point
from pfjax.numerics.stepping.solvers import AbstractDAESolver, Trapezoid
from pfjax.numerics.stepping.span import FixedStep, integrate_span
from pfjax.numerics.stepping.stage import chosen
from pfjax.numerics.tracing import unfolded
from pfjax.threephase import ThreePhaseGrid, ThreePhaseSolution, three_phase_power_flow
from pfjax.threephase.layout import Layout, layout_of
from pfjax.threephase.phasors import bounded, phasors

_CHECKPOINTS = 32
_SAME_TIME = 1e-9


@study(Topic.DYNAMICS | Topic.UNBALANCE)
def simulate(
    grid: ThreePhaseGrid,
    plants: Plants,
    events: Iterable[Change] | Change = (),
    *,
    until: float,
    save_every: float = 0.01,
    dt: ArrayLike = 0.01,
    converter_lag: ArrayLike = 0.0,
    solver: AbstractDAESolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> ThreePhaseTrajectory:
    """Simulate from the power flow's steady state. Works under `jit`, `vmap` and `grad`.

    Loads keep their laws of the power flow, and taps and capacitors the positions that it gives.

    Args:
        grid: The network, with at least one machine.
        plants: What drives each machine.
        events: Changes of loads, lines, machines or any other value of the grid.
        until: The end of the run in seconds. It sets the result's shape, so it is not traced.
        save_every: The longest time between saved points.
        dt: The step. A step that does not converge is halved.
        converter_lag: The time constant of every converter, or of each row. With 0 a converter
            meets its targets at once, as an SSSC without storage always does.
        solver: `Trapezoid` by default, or `TRBDF2` or `ImplicitEuler`.
        adjoint: How diffrax differentiates. Forward mode needs `diffrax.ForwardMode()`.
    """
    events = (events,) if isinstance(events, Change) else tuple(events)
    if not isinstance(grid, ThreePhaseGrid) or not all(isinstance(e, Change) for e in events):
        raise TypeError("Give a ThreePhaseGrid, and events of pfjax.dynamics.threephase.")
    plants.check(len(grid.machines))
    for event in events:
        event.check(grid)
    known_step = 1.0 if isinstance(dt, jax.core.Tracer) else dt
    if not all(
        np.all((time > 0) & (time < math.inf))
        for time in map(np.asarray, (until, save_every, known_step))
    ):
        raise CaseError("until, save_every and dt must be positive times.")
    if np.shape(converter_lag) not in ((), (len(grid.converters),)):
        raise CaseError(f"Give one converter_lag, or one for each of {len(grid.converters)} rows.")
    times = np.linspace(0, until, max(math.ceil(until / save_every - _SAME_TIME), 1) + 1)
    flow = three_phase_power_flow(grid, tol=1e-11)
    lag = jnp.asarray(converter_lag, float) * np.ones(len(grid.converters))
    stepping = (
        jnp.asarray(dt, float),
        solver or Trapezoid(tol=1e-8),
        adjoint or diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS),
    )
    return _run(
        grid.with_positions(flow), layout_of(grid), flow, plants, lag, events, times, *stepping
    )


@filter_jit
def _run(
    grid: ThreePhaseGrid,
    layout: Layout,
    flow: ThreePhaseSolution,
    plants: Plants,
    lag: Array,
    events: tuple[Change, ...],
    times: np.ndarray,
    dt: Array,
    solver: AbstractDAESolver,
    adjoint: diffrax.AbstractAdjoint,
) -> ThreePhaseTrajectory:
    grid, layout = unfolded((grid, layout))
    dt = refuse_derivative(dt, "The choice of steps by dt")
    limits = ("efd_min", "efd_max", "pgv_min", "pgv_max")
    plants = plants.replace(**{name: bounded(getattr(plants, name)) for name in limits})
    system, first = System.at_rest(grid, layout, plants, lag, flow.restart.unknowns)
    moments, events = jnp.array([0.0, *(event.at for event in events)]), in_order(events)
    keys = jax.lax.stop_gradient(jnp.array([-1.0, *(event.at for event in events)]))
    moments, keys = moments[keys.argsort()], keys.sort().clip(max=times[-1] + len(events) * HAIR)
    starts = jnp.where(moments > times[-1], times[-1], moments)
    # An event after the end leaves a span of no length, in which it has not happened yet.
    spans = starts, jnp.append(starts[1:], times[-1]), keys

    def observe(dae: DAE, points: Point) -> dict[str, Array]:
        return jax.vmap(lambda point: _observed(grid, layout, dae, point))(points)

    def advance(carry: Any, span: Any) -> tuple[Any, None]:
        (point, saved, failed_at), (start, end, asked) = carry, span
        dae, going = system.equations(grid_at(grid, events, asked)), failed_at == jnp.inf
        length = jnp.where(going, end - start, 0)
        options: Any = {"dt": dt, "solver": solver, "controller": FixedStep(), "adjoint": adjoint}
        done = integrate_span(dae, point, length, times - start, **options)
        passed = ~done.converged & (length == 0) & (asked < keys[-1])  # between simultaneous events
        failed_at = jnp.where(going & ~done.converged & ~passed, start + done.reached, failed_at)
        merge = jax.vmap(lambda later, new, old: jnp.where(later, new, old))
        saved = jax.tree.map(
            lambda *both: merge(times > start - _SAME_TIME, *both), observe(dae, done.saved), saved
        )
        return (chosen(passed, point, done.end), saved, jax.lax.stop_gradient(failed_at)), None

    one = jax.eval_shape(lambda: _observed(grid, layout, system.equations(grid), first))
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(times), *leaf.shape), leaf.dtype), one)
    (last, saved, failed_at), _ = jax.lax.scan(
        advance, (first, blank, jnp.where(flow.converged, jnp.inf, 0.0)), spans
    )
    known = times < failed_at
    lost = jnp.any(known & (saved.pop("spread") > np.pi))
    status = jnp.select(
        [~flow.converged, lost, failed_at < jnp.inf],
        [SimulationStatus.NO_POWER_FLOW, SimulationStatus.UNSTABLE, SimulationStatus.STEP_FAILED],
        SimulationStatus.STABLE,
    )
    saved = {
        name: jax.vmap(jnp.where, (0, 0, None))(known, values, jnp.nan)
        for name, values in saved.items()
    }
    failed_at = lacking_derivative(failed_at, last.v.sum(), "The time of a failure")
    return ThreePhaseTrajectory(
        time=jnp.asarray(times), **saved, status=status, failed_at=failed_at, naming=flow.naming
    )


def _observed(grid: ThreePhaseGrid, layout: Layout, dae: DAE, point: Point) -> dict[str, Array]:
    units, x = next(
        (units, x)
        for group, x in zip(dae.groups, point.x, strict=True)
        if isinstance(units := getattr(group, "units", None), PlantUnits)
    )
    state, v = PlantState(*x.T), phasors(point.v)
    pe, pm, _ = units.powers(x, point.v[units.nodes])
    ahead = jnp.where(units.running[:, None] & units.running, state.angle[:, None] - state.angle, 0)
    return {
        "v": v[: len(grid.nodes)],
        "angle": state.angle,
        "frequency_hz": grid.frequency_hz + state.slip / (2 * np.pi),
        "emf": state.emf,
        "pe": pe,
        "pm": pm * units.running,
        "converter_emf": v[layout.converters.nodes[:, 2:]],
        "spread": ahead.max(),
    }
