"""The power flows on a straight line of injections, and the walk along their curve."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.network.control_loop import Reaction, settle
from pfjax.network.problem import Modes, Problem
from pfjax.numerics.roots.arc import Arc, with_free_parameter, with_parameter
from pfjax.numerics.roots.equations import AbstractEquations, Held
from pfjax.numerics.roots.newton import Root, find_root
from pfjax.numerics.tracing import chosen
from pfjax.sparse.pattern import Vector

# A step is measured by the largest change of an angle or a magnitude.
_SHORTEST_STEP = 1e-7
_MOST_ATTEMPTS = 2000
_CORRECTOR_STEPS = 8
_SWITCHING_ROUNDS = 5


class Path(eqx.Module):
    """The problems between `origin`, at scale 0, and `goal`, at scale 1, and beyond."""

    origin: Problem
    goal: Problem

    def at(self, scale: Array) -> Problem:
        """The problem at this scale."""

        def injections(problem: Problem) -> tuple[Array, ...]:
            balance, units = problem.balance, problem.units
            return (*(load.nominal for load in balance.loads), balance.generation, units.p, units.q)

        pairs = zip(injections(self.origin), injections(self.goal), strict=True)
        return eqx.tree_at(injections, self.origin, [a + scale * (b - a) for a, b in pairs])

    def held(self, modes: Modes) -> Held:
        """Which unknowns are held, with the scale as the last."""
        return with_free_parameter(self.origin.held(modes))

    def hold(self, x: Vector, modes: Modes) -> Vector:
        """`x` with each held unknown at its value."""
        return with_parameter(self.origin.hold(x[:-1], modes), x[-1, 0])

    def arc(self, modes: Modes, direction: Vector, through: Vector) -> Arc:
        """The equations on the plane through a point, across a direction."""
        normal = jnp.where(self.held(modes), 0, direction)
        family = jax.tree_util.Partial(Path._equations, self, modes)
        return Arc(family, normal, jnp.sum(normal * through))

    def across(self, tangent: Vector) -> Vector:
        """The tangent's voltages alone, so that a walk does not depend on the unit of the scale."""
        return jnp.where(jnp.arange(len(tangent))[:, None] < len(self.origin.reference), tangent, 0)

    def _equations(self, modes: Modes, scale: Array) -> AbstractEquations:
        return self.at(scale).equations(modes)


def inner_root(root: Root) -> Root:
    """A root of the arc, without the scale."""
    return root._replace(x=root.x[:-1], residual=root.residual[:-1])


class Point(NamedTuple):
    """A solution on the curve."""

    root: Root
    modes: Modes
    tangent: Vector

    @property
    def scale(self) -> Array:
        """How far along the line it is."""
        return self.root.x[-1, 0]


class Walk(NamedTuple):
    """The state of a walk."""

    last: Point
    critical: Point  # the last before the nose or the limit
    step: Array
    streak: Array  # of accepted steps
    attempts: Array
    stage: Array  # 0 before the critical point, 1 after it, 2 at the end
    points: Array
    scales: Float[Array, " point"]
    voltages: Float[Array, "point bus"]


def walk(
    path: Path,
    start: Vector,
    modes: Modes,
    exceeded: Callable[[Root, Modes], Array],
    tol: Array,
    longest: Array,
    points: int,
    lower_branch: bool,
) -> Walk:
    """Follow the curve from the solution `start`. Halving the step finds where it must stop."""
    buses, tolerance = len(path.origin.reference), path.origin.tolerance(tol)
    tolerance = jnp.concatenate([tolerance, tolerance[:1]])
    along_scale = with_parameter(jnp.zeros_like(start), 1.0)

    def attempt(state: Walk) -> Walk:
        last, first, rising = state.last, state.attempts == 0, state.stage == 0
        direction = jnp.where(first, along_scale, path.across(last.tangent))
        guess = last.root.x + state.step * last.tangent
        root, modes = _correct(path, guess, direction, last.modes, tolerance)
        tangent = path.arc(modes, direction, guess).tangent(root.x, path.held(modes))
        point = Point(root, modes, tangent / jnp.abs(tangent[:buses]).max())
        # A corrector that goes far has found another branch.
        near = jnp.abs(root.x - guess)[:buses].max() <= jnp.maximum(state.step, 1e-3)
        onward = (tangent[-1, 0] > 0) & ~exceeded(root, modes)
        accepted = first | (root.converged & near & (onward | ~rising))
        last = chosen(accepted, point, last)

        streak = jnp.where(accepted, state.streak + 1, 0)
        growth = jnp.where(streak <= 1, 0.5, jnp.where(streak <= 3, 1, 2))
        step = jnp.where(first, longest, jnp.minimum(growth * state.step, longest))
        stuck = ~accepted & ~(state.step > _SHORTEST_STEP)
        blocked = first & ~(root.converged & onward & jnp.isfinite(point.tangent).all())
        over = blocked | (~rising & (last.scale <= 0)) | (stuck & (not lower_branch))
        # The halving ends in a crowd of points, of which only the newest is kept.
        count = state.points + (first | (accepted & (state.step > longest / 20)))
        count = jnp.minimum(count, points)
        return Walk(
            last=last,
            critical=chosen(rising, last, state.critical),
            step=jnp.where(stuck, longest / 8, step),
            streak=jnp.where(first | stuck, 4, streak),
            attempts=state.attempts + 1,
            stage=jnp.where(over | (~rising & (count == points)), 2, state.stage + stuck),
            points=count,
            scales=state.scales.at[count - 1].set(last.scale),
            voltages=state.voltages.at[count - 1].set(last.root.x[:buses, 1]),
        )

    x, zero = with_parameter(start, 0.0), jnp.int32(0)
    point = Point(Root(x, x, zero, jnp.array(False)), modes, jnp.zeros_like(x))
    curve = jnp.full(points, jnp.nan), jnp.full((points, buses), jnp.nan)
    state = Walk(point, point, jnp.zeros(()), zero, zero, zero, zero, *curve)
    return jax.lax.while_loop(
        lambda state: (state.stage < 2) & (state.attempts < _MOST_ATTEMPTS), attempt, state
    )


def _correct(
    path: Path, guess: Vector, direction: Vector, modes: Modes, tolerance: Array
) -> tuple[Root, Modes]:
    """Return to the curve across `direction`, switching reactive limits on the way."""

    def solve(x: Vector, modes: Modes) -> Root:
        arc, held = path.arc(modes, direction, guess), path.held(modes)
        return find_root(
            arc, path.hold(x, modes), held, tolerance=tolerance, max_steps=_CORRECTOR_STEPS
        )

    if modes.side is None:
        return solve(guess, modes), modes

    def react(root: Root, modes: Modes, *_: Array) -> Reaction:
        side = path.origin.switched(inner_root(root), modes, jnp.int32(0))
        return Reaction(root.x, modes._replace(side=side), jnp.all(side == modes.side))

    root, modes, settled = settle(solve, react, guess, modes, _SWITCHING_ROUNDS)
    return root._replace(converged=root.converged & settled), modes
