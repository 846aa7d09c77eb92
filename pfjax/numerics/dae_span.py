"""Integrating a `DAE` over a span of time in which nothing jumps."""

import warnings
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfjax.numerics.dae import DAE, Point, clip
from pfjax.numerics.dae_solvers import AbstractDAESolver, Effort, add_scaled, vector_field
from pfjax.numerics.dae_stage import chosen, settle

_INSTANT = 1e-9  # a shorter span or remainder is rounding error
_HALVINGS = 6


class FixedStep(diffrax.AbstractStepSizeController):
    """Steps of `dt0` and a shorter last one. A step that does not converge is halved."""

    def wrap(self, direction: Any) -> "FixedStep":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *unused: Any) -> Any:
        return _landed(t0 + dt0, t1), (dt0, t1)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        dt, end = controller_state
        h = jax.lax.stop_gradient(t1 - t0)
        # The shortest step is kept even if it failed, which ends the run with its status.
        keep = jnp.isfinite(y_error.v[0, 0]) | (h < dt / 2**_HALVINGS)
        start = jnp.where(keep, t1, t0)
        length = jnp.where(keep, jnp.minimum(2 * h, dt), h / 2)
        following = _landed(start + length, end)
        return keep, start, following, False, controller_state, diffrax.RESULTS.successful


def _landed(time: Array, end: Array) -> Array:
    return jnp.where(time > end - _INSTANT, end, time)


class Span(NamedTuple):
    """The outcome of a span. If it failed, the points after `reached` repeat the first."""

    end: Point
    saved: Point  # with a leading axis of times
    reached: Float[Array, ""]  # how long it ran
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    effort: Effort


def integrate_span(
    dae: DAE,
    start: Point,
    length: Float[Array, ""],
    times: Float[Array, " time"],
    *,
    dt: Float[Array, ""],
    solver: AbstractDAESolver,
    controller: diffrax.AbstractStepSizeController,
    adjoint: diffrax.AbstractAdjoint,
) -> Span:
    """Solve the nodes anew for the states of `start`, then integrate from time 0 to `length`.

    `times` rise, and those outside the span give its ends. The result is differentiable by the
    equations, the start, the times and the length, even where that is 0.
    """
    settled = settle(dae, start, jnp.asarray(solver.tol))
    responses = dae.respond(settled.point)
    x = tuple(clip(x, each.low, each.high) for x, each in zip(start.x, responses, strict=True))
    rates = tuple(each.held_rate(x) for x, each in zip(x, responses, strict=True))
    first = Point(x, settled.point.v)
    instant = (length < _INSTANT) | ~settled.converged
    end = jnp.where(instant, 0, length)
    within = clip(times, 0, end)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Complex dtype support")  # only parameters are complex
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(vector_field),
            solver,
            0.0,
            end,
            dt,
            first,
            dae,
            saveat=diffrax.SaveAt(
                subs=[diffrax.SubSaveAt(ts=within), diffrax.SubSaveAt(t1=True)], solver_state=True
            ),
            stepsize_controller=controller,
            adjoint=adjoint,
            max_steps=None,
            throw=False,
        )
    converged = settled.converged & (solution.result == diffrax.RESULTS.successful)
    (saved, last), reached = solution.ys, solution.ts[1][0]
    stepped = ~instant & (within <= reached)
    saved = jax.vmap(chosen, (0, 0, None))(stepped, saved, first)
    # Without a step, one of Euler's carries the derivative by the length.
    nudged = first._replace(x=add_scaled(x, length, rates))
    last = chosen(instant, nudged, jax.tree.map(lambda leaf: leaf[0], last))
    before, during = Effort.none().plus(settled, start), solution.solver_state.effort
    effort = Effort(
        before.iterations + during.iterations,
        before.factorisations + during.factorisations,
        jnp.where(settled.converged, during.worst, before.worst),
    )
    steps = solution.stats["num_accepted_steps"].astype(jnp.int32)
    return Span(chosen(converged, last, first), saved, reached, converged, steps, effort)
