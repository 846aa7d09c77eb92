"""A run as a scan over spans of time.

Spans end at events, and also every few saved times. Each takes a frame that turns with the centre
of inertia, so that phasors move slowly however far the frequency is from nominal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.backend import platform
from pfjax.backend.compiling import filter_jit, is_tracing
from pfjax.dynamics.blocks import reciprocal
from pfjax.dynamics.compiling import in_turn
from pfjax.dynamics.events import HAIR, AbstractEvent, Condition, in_order
from pfjax.dynamics.network import islands
from pfjax.dynamics.plant import Plant
from pfjax.dynamics.states import as_phasors, named, stacked
from pfjax.dynamics.system import DynamicSystem
from pfjax.dynamics.trajectory import SimulationStatus, Trajectory
from pfjax.numerics.refusals import lacking_derivative, refuse_derivative
from pfjax.numerics.stepping.dae import DAE, Point, clip
from pfjax.numerics.stepping.solvers import AbstractDAESolver
from pfjax.numerics.stepping.span import FixedStep, integrate_span
from pfjax.numerics.stepping.stage import chosen, settled
from pfjax.numerics.tracing import unfolded

_WINDOW = 50  # the most saved times in a span
_LARGE = 400  # unknowns, beyond which one run alone keeps a CPU's core busy


class Settings(NamedTuple):
    """The options of `simulate`."""

    dt: Array
    solver: AbstractDAESolver
    controller: diffrax.AbstractStepSizeController
    adjoint: diffrax.AbstractAdjoint
    max_spread: Array
    stop_when_unstable: Array
    keep_states: bool


class _Carry(NamedTuple):
    point: Point
    turned: Array  # the frame's angle ahead of the synchronous one
    dt: Array
    lost_at: Array
    failed_at: Array
    worst: Array
    counts: Array  # of steps, iterations and factorisations


class _Spans(NamedTuple):
    start: Array
    end: Array
    asked: Array  # the time at which to ask the events for the condition
    first: Array  # of the saved times in its window
    follows_event: Array


def _spans(times: Array, events: tuple[AbstractEvent, ...], window: int) -> _Spans:
    def moments(events: tuple[AbstractEvent, ...]) -> Array:
        return jnp.array([time for event in events for time in event.times()], float)

    true, ends = moments(events), times[window:-1:window]
    after_all = len(true) * HAIR
    # An event sorts before a cut at the same time, so that the span before it moves with it.
    keys = jnp.append(
        jnp.clip(moments(in_order(events)), 0, times[-1] + after_all), ends + after_all
    )
    order = jnp.argsort(keys := jax.lax.stop_gradient(keys), stable=True)
    is_event = jnp.append(True, order < len(true))
    start = jnp.append(0.0, jnp.append(clip(true, 0.0, times[-1]), ends)[order])
    first = jnp.cumsum(~is_event) * window
    return _Spans(
        start, jnp.append(start[1:], times[-1]), jnp.append(-1, keys[order]), first, is_event
    )


def run(
    system: DynamicSystem,
    events: tuple[AbstractEvent, ...],
    times: Float[Array, " time"],
    settings: Settings,
    show: Callable[[Any], None] | None = None,
) -> Trajectory:
    """Integrate an initialised system through these events. `show` is told each time reached."""
    arguments = system, events, times, settings, show
    large = sum(leaf.size for leaf in jax.tree.leaves(system.start)) > _LARGE
    # In step with each other, all members would iterate and factor whenever any one must.
    if large and is_tracing(arguments) and platform.runs_cases_in_turn():
        return in_turn(_run, *arguments)
    return _run(*arguments)


@filter_jit
def _run(
    system: DynamicSystem,
    events: tuple[AbstractEvent, ...],
    times: Float[Array, " time"],
    settings: Settings,
    show: Callable[[Any], None] | None,
) -> Trajectory:
    system, times = unfolded((system, jnp.asarray(times, float)))
    fixed = isinstance(settings.controller, FixedStep)
    # Long steps need a frame that is set often, however few times are saved.
    window = int(np.clip(len(times) // (1 if fixed else 8), 1, _WINDOW))
    spans = _spans(times, events, window)
    padded = jnp.pad(times, (0, window), mode="edge")
    dt = refuse_derivative(jnp.asarray(settings.dt, float), "The choice of steps by dt")

    def advance(carry: _Carry, span: _Spans) -> tuple[_Carry, dict[str, Any]]:
        stopped = jnp.isfinite(carry.lost_at) & settings.stop_when_unstable
        going = system.converged & ~jnp.isfinite(carry.failed_at) & ~stopped
        # A run that has ended rests at its start, where it holds up no other member of a batch.
        point, condition = chosen(going, carry.point, system.start), system.condition
        for event in in_order(events):
            condition = event.apply(condition, jnp.where(going, span.asked, -1))
        frame = jax.lax.stop_gradient(_frame_speed(system, condition, point))
        dae = system.equations(condition, frame)
        at = jax.lax.dynamic_slice_in_dim(padded, span.first, window + 1)
        length = jnp.where(going, span.end - span.start, 0)
        done = integrate_span(
            dae,
            point,
            length,
            at - span.start,
            dt=jnp.where(span.follows_event, dt, carry.dt),
            solver=settings.solver,
            controller=settings.controller,
            adjoint=settings.adjoint,
        )
        turned = carry.turned + frame * (at - span.start)
        points = done.saved
        if not fixed:  # phasors may turn too far in a long step to be interpolated
            points = jax.vmap(settled, (None, 0, None))(dae, points, settings.solver.tol)
        seen = _observe(system, condition, dae, points, turned, settings.keep_states)
        # The network between simultaneous events never exists, so it need have no solution.
        passing = (length == 0) & (span.asked < spans.asked[-1])
        failed = going & ~done.converged & ~passing
        failed_at = jnp.where(failed, span.start + done.reached, carry.failed_at)
        seen["known"] = going & (at < failed_at)
        wide = seen["known"] & (seen["spread"] > settings.max_spread)
        wide &= (at >= span.start) & (at <= span.end)
        mean_step = jax.lax.stop_gradient(length) / jnp.maximum(done.steps, 1)
        if show is not None:
            jax.debug.callback(show, span.end)
        following = _Carry(
            chosen(passing & ~done.converged, point, done.end),
            carry.turned + frame * length,
            dt if fixed else jnp.maximum(2 * mean_step, dt),
            jnp.minimum(carry.lost_at, jax.lax.stop_gradient(jnp.where(wide, at, jnp.inf).min())),
            jax.lax.stop_gradient(failed_at),
            jnp.where(going, done.effort.worst, carry.worst),
            carry.counts + going * jnp.stack([done.steps, *done.effort[:2]]),
        )
        return following, seen

    never, zero = jnp.array(jnp.inf), jnp.int32(0)
    carry = _Carry(system.start, jnp.zeros(()), dt, never, never, zero, jnp.zeros(3, jnp.int32))
    carry, seen = jax.lax.scan(advance, carry, spans)
    span = jnp.searchsorted(spans.start, times, side="right", method="compare_all") - 1
    place = jnp.clip(jnp.arange(len(times)) - spans.first[span], 0, window)
    known = seen.pop("known")[span, place]
    running = seen.pop("running")[span, place] & known[:, None]
    saved = jax.tree.map(
        lambda values: jax.vmap(jnp.where, (0, 0, None))(known, values[span, place], jnp.nan), seen
    )
    return _trajectory(system, times, saved | {"running": running}, carry)


def _inertia(plant: Plant, running: Array) -> Array:
    return jnp.where(running, plant.per_machine("h") * plant.scale, 0)


def _centre_speed(inertia: Array, speed: Array) -> Array:
    total = inertia.sum()
    return 1 + (speed - 1) @ inertia / jnp.where(total > 0, total, 1)


def _frame_speed(system: DynamicSystem, condition: Condition, point: Point) -> Array:
    plant, running = system.plant, condition.running[system.layout.plant.generator]
    inertia = _inertia(plant, running)
    centre = _centre_speed(inertia, plant.rotors(point.x[0])[1])
    return jnp.where((running & (inertia == 0)).any(), 0, plant.omega * (centre - 1))


def _observe(
    system: DynamicSystem,
    condition: Condition,
    dae: DAE,
    points: Point,
    turned: Array,
    keep_states: bool,
) -> dict[str, Any]:
    """What a trajectory holds of these points, back in the synchronous frame."""
    plant: Any = dae.groups[0]
    layout, running = system.layout, plant.running
    island = islands(layout, condition)[0][layout.generator_bus[layout.plant.generator]]
    inertia, buses = _inertia(plant, running), len(layout.diagonal)

    infinite = running & (inertia == 0)
    weights = jnp.where(infinite.any(), infinite, inertia)
    weights *= reciprocal(weights.sum())

    def one(point: Point, turned: Array) -> dict[str, Any]:
        signals, _ = plant.evaluate(point.x[0], point.v[plant.nodes])
        angle, speed = plant.rotors(point.x[0])
        last = jax.ops.segment_min(jnp.where(running, angle, jnp.inf), island, buses)[island]
        return {
            "angle": angle + turned,
            "speed": speed,
            "pe": jnp.where(running, signals.pe * plant.scale, 0),
            "pm": jnp.where(running, signals.pm * plant.scale, 0),
            "efd": jnp.where(running, signals.efd, 0),
            "v": as_phasors(point.v) * jnp.exp(1j * turned),
            "frequency_hz": _centre_speed(inertia, speed) * plant.omega / (2 * np.pi),
            "centre_angle": angle @ weights + turned,
            "running": running,
            "spread": jnp.where(running, angle - last, 0).max(),
            "states": _turned(system, system.flattened(point.x), turned) if keep_states else None,
        }

    return jax.vmap(one)(points, turned)


def _turned(system: DynamicSystem, x: Array, angle: Array) -> Array:
    """The named states in a frame that lags theirs by `angle`."""
    parts, first = [], 0
    for rows in (*system.plant.tables, *(group.table for group in system.devices)):
        size = len(rows) * len(rows.states)
        state = named(rows, x[first : first + size].reshape(len(rows), len(rows.states)))
        state |= {name: state[name] + angle for name in rows.angles}
        for real, imaginary in rows.phasors:
            phasor = (state[real] + 1j * state[imaginary]) * jnp.exp(1j * angle)
            state |= {real: phasor.real, imaginary: phasor.imag}
        parts.append(stacked(rows, state, (len(rows),)).ravel())
        first += size
    return jnp.concatenate(parts)


def _trajectory(system: DynamicSystem, times: Array, saved: Any, end: _Carry) -> Trajectory:
    failed, kinds = jnp.isfinite(end.failed_at), SimulationStatus
    status = jnp.select(
        [~system.converged, jnp.isfinite(end.lost_at), failed],
        [kinds.NO_POWER_FLOW.value, kinds.UNSTABLE.value, kinds.STEP_FAILED.value],
        kinds.STABLE.value,
    )
    blamed, states = system.layout.slots == end.worst, sum(x.size for x in system.start.x)
    witness = sum(x.sum() for x in end.point.x)
    moments = lacking_derivative((end.lost_at, end.failed_at), witness, "The time of a verdict")
    return Trajectory(
        time=times,
        **saved,
        generator=system.layout.plant.generator,
        in_service=system.plant.running,
        status=status,
        lost_at=moments[0],
        failed_at=moments[1],
        failed_state=jnp.where(failed & blamed.any(), blamed.argmax(), -1),
        failed_bus=jnp.where(failed & (end.worst >= states), (end.worst - states) // 2, -1),
        unsteadiness=system.unsteadiness.max(),
        unsteady_state=system.unsteadiness.argmax(),
        steps=end.counts[0],
        iterations=end.counts[1],
        factorisations=end.counts[2],
        nominal_hz=round(system.plant.omega / (2 * np.pi), 9),
        _naming=system.naming,
        _names=system.layout.names,
        off_stored_state=system.off_stored_state,
    )
