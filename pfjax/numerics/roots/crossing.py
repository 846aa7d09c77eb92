"""Where a function of one number rises through zero."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from pfjax.backend.compiling import is_tracing, jit
from pfjax.numerics.roots.equations import AbstractEquations, Held, Inverse
from pfjax.numerics.roots.implicit import implicit_root
from pfjax.numerics.roots.newton import Root
from pfjax.numerics.tracing import host_loop
from pfjax.sparse.pattern import Vector

_REFINEMENTS = 60


class Crossing(NamedTuple):
    """The end of a search. With none of the three flags, it ended where the function is NaN."""

    x: Float[Array, ""]
    found: Bool[Array, ""]
    negative: Bool[Array, ""]  # all the way up to `high`, which is then x
    positive: Bool[Array, ""]  # all the way down to `low`, which is then x
    trials: Float[Array, "trial 2"]  # each x and value, then NaN


class _Bracket(NamedTuple):
    x: Any  # to try next
    ends: Any  # (x, value) below and above zero; NaN until there is one
    side: Any  # that the last trial fell on
    tried: Any
    refinements: Any
    going: Any
    trials: Any


def find_crossing(
    function: Partial,
    start: ArrayLike,
    step: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    *,
    tolerance: float = 1e-10,
    history: int = 0,
) -> Crossing:
    """March up from `start` while the function is negative, or down while it is not; then refine
    by the Illinois rule. NaN counts as positive. `history` is how many trials to keep.

    The result has no derivatives; see `implicit_crossing`.
    """
    given = function, start, step, low, high
    function, start, step, low, high = jax.lax.stop_gradient(given) if is_tracing(given) else given

    def advance(bracket: _Bracket) -> _Bracket:
        return _narrowed(bracket, function(bracket.x), step, low, high, tolerance)

    zero, unknown = np.int32(0), np.full((2, 2), np.nan)
    log = np.full((max(history, 1), 2), np.nan)
    first = _Bracket(start * np.float64(1), unknown, zero, zero, zero, np.True_, log)
    return _outcome(host_loop(lambda bracket: bracket.going, advance, first, given))


@jit
def _narrowed(
    bracket: _Bracket, value: Array, step: Array, low: Array, high: Array, tolerance: Array
) -> _Bracket:
    x, side = bracket.x, (~(value < 0)).astype(jnp.int32)
    trial = jnp.stack([x, value])
    # An end that is kept twice counts half, so that both ends close in.
    stale = (side == bracket.side) & (bracket.refinements > 0)
    kept = bracket.ends * jnp.stack([1, jnp.where(stale, 0.5, 1)])
    (below, under), (above, over) = ends = jnp.where(jnp.arange(2)[:, None] == side, trial, kept)
    share = jnp.where(jnp.isfinite(over - under), under / (under - over), 0.5)
    marched = jnp.clip(x + jnp.where(side, -step, step), low, high)
    closed = jnp.isfinite(above - below)
    following = jnp.where(closed, below + share * (above - below), marched)
    going = (jnp.abs(following - x) > tolerance) & (bracket.refinements < _REFINEMENTS)
    trials = bracket.trials.at[bracket.tried].set(trial, mode="drop")
    return _Bracket(
        following, ends, side, bracket.tried + 1, bracket.refinements + closed, going, trials
    )


@jit
def _outcome(bracket: _Bracket) -> Crossing:
    (below, under), (above, over) = bracket.ends
    negative = jnp.isnan(above)
    positive = jnp.isnan(below) & ~jnp.isnan(over)
    return Crossing(bracket.x, jnp.isfinite(over - under), negative, positive, bracket.trials)


def implicit_crossing(function: Partial, crossing: Crossing) -> Float[Array, ""]:
    """`crossing.x`, differentiable by the function's arguments if it was found."""
    x = crossing.x.reshape(1, 1)
    root = Root(x, jnp.zeros_like(x), jnp.int32(0), crossing.found)
    return implicit_root(_Scalar(function), x, jnp.zeros((1, 1), bool), root).x.reshape(())


class _Scalar(AbstractEquations):
    function: Partial

    def residual(self, x: Vector) -> Vector:
        return self.function(x.reshape(())).reshape(1, 1)

    def inverse(self, x: Vector, held: Held, *, reused: bool = False) -> Inverse:
        slope = jax.jvp(self.residual, (x,), (jnp.ones_like(x),))[1]
        return lambda rhs, transposed=False: rhs / slope
