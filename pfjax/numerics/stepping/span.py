"""Integrating a `DAE` over a span of time in which nothing jumps.

diffrax sees every span as running from 0 to 1. The length is then an ordinary parameter, which
can be batched and differentiated even where it is 0, and the program compiles faster.
"""

import warnings
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfjax.numerics.stepping.dae import DAE, Point, clip
from pfjax.numerics.stepping.solvers import AbstractDAESolver, Effort
from pfjax.numerics.tracing import chosen

_INSTANT = 1e-9  # a shorter span or remainder is rounding error
_RESTART = 1e-30  # the first step, which takes no time
_HALVINGS = 6


class FixedStep(diffrax.AbstractStepSizeController):
    """Steps of `dt0` and a shorter last one. A step that does not converge is halved."""

    def wrap(self, direction: Any) -> "FixedStep":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        return _landed(t0 + dt0, t1), (dt0, t1)

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any) -> Any:  # type: ignore[override]
        *_, y_error, _, (dt, end) = rest
        h = jax.lax.stop_gradient(t1 - t0)
        # The shortest step is kept even if it failed, which ends the run with its status.
        keep = jnp.isfinite(y_error.v[0, 0]) | (h < dt / 2**_HALVINGS)
        start = jnp.where(keep, t1, t0)
        following = _landed(start + jnp.where(keep, jnp.minimum(2 * h, dt), h / 2), end)
        return keep, start, following, False, (dt, end), diffrax.RESULTS.successful


def _landed(time: Array, end: Array) -> Array:
    return jnp.where(time > end - _INSTANT, end, time)


class _Restarted(diffrax.AbstractStepSizeController):
    """Another controller, after the step in which the solver makes the start consistent."""

    controller: diffrax.AbstractStepSizeController
    dt0: Array

    def wrap(self, direction: Any) -> "_Restarted":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, *rest: Any) -> Any:  # type: ignore[override]
        return jnp.asarray(_RESTART), self.controller.init(terms, t0, t1, y0, self.dt0, *rest[1:])

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any) -> Any:  # type: ignore[override]
        first, inner = rest[-1]
        arguments: Any = t0, t1, *rest[:-1], inner
        keep, start, end, _, after, result = self.controller.adapt_step_size(*arguments)
        restart, results = t0 == 0, diffrax.RESULTS
        start, end, after = chosen(restart, (t1, first, inner), (start, end, after))
        result = results.where(restart, results.successful, result)
        return keep | restart, start, end, False, (first, after), result


class _Unchecked(diffrax.AbstractAdjoint):
    """Another adjoint, which saves at times that diffrax has not checked.

    The check would be a call to Python, and JAX neither caches nor exports a program with one.
    """

    adjoint: diffrax.AbstractAdjoint
    times: Array

    def loop(self, *, saveat: Any, **rest: Any) -> Any:  # type: ignore[override]
        return self.adjoint.loop(
            saveat=eqx.tree_at(lambda s: s.subs.ts, saveat, self.times), **rest
        )


class _Stretched(diffrax.AbstractTerm):
    """The equations, over a time that is `length` times diffrax's."""

    length: Array

    def vf(self, t: Any, y: Point, args: DAE) -> Point:
        return Point(args.rates(y), jnp.zeros_like(y.v))

    def contr(self, t0: Any, t1: Any, **unused: Any) -> Array:
        return (t1 - t0) * self.length

    def prod(self, vf: Point, control: Array) -> Point:
        return jax.tree.map(lambda rate: rate * control, vf)


class Span(NamedTuple):
    """The outcome of a span. If it failed, the points after `reached` repeat the start."""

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
    equations, the start, the times and the length. The controller's own sizes, such as a
    shortest step, are shares of the span.
    """
    instant = length < _INSTANT
    unit = jnp.where(instant, 1, length)
    within = clip(times / unit, _RESTART, 1.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Complex dtype support")  # only parameters are complex
        solution = diffrax.diffeqsolve(
            _Stretched(length),
            solver,
            0.0,
            1.0,
            None,
            start,
            dae,
            saveat=diffrax.SaveAt(ts=within, t1=True, solver_state=True),
            stepsize_controller=_Restarted(
                controller, jnp.where(instant | (dt > unit), 1, dt / unit)
            ),
            adjoint=_Unchecked(adjoint, within),
            max_steps=None,
            throw=False,
        )
    # A run that fails puts its last point after the times that it passed, and infinity beyond.
    passed = jnp.isfinite(solution.ts)
    reached = jnp.where(passed, solution.ts, 0).max()
    converged = solution.result == diffrax.RESULTS.successful
    points = jax.vmap(chosen, (0, 0, None))(passed, solution.ys, start)
    return Span(
        jax.tree.map(lambda leaf: leaf[-1], points),
        jax.tree.map(lambda leaf: leaf[:-1], points),
        jnp.where(reached > _RESTART, reached * length, 0),
        converged,
        solution.stats["num_accepted_steps"].astype(jnp.int32) - 1,
        solution.solver_state.effort,
    )
