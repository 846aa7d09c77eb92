"""Newton's method with a search along each step, for the least F = Σ residual²."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.numerics.roots.equations import AbstractEquations, Held
from pfjax.numerics.roots.lsqr import lsqr
from pfjax.numerics.roots.newton import AbstractSolver
from pfjax.sparse.pattern import Vector

_CUTS = 10  # of one step, at the most


def squared_mismatch(residual: Vector, held: Held) -> Array:
    """F, over the equations that are enforced."""
    return jnp.sum(jnp.where(held, 0, residual) ** 2)


def cubic_length(mismatch: Callable[[Array], Array], initial: Array) -> tuple[Array, Array]:
    """A share of an exact Newton step that lowers F from `initial`, and how many were rejected.

    The whole step is tried first. Each cut goes to the minimum of the cubic with F's values and
    slopes at both ends; the slope at the start is -2F.
    """

    def cut(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, rejected, _ = state
        value, slope = jax.jvp(mismatch, (length,), (length,))
        first = -2 * initial * length
        bend = first + slope - 3 * (value - initial)
        root = jnp.sqrt(bend**2 - first * slope)
        share = 1 - (slope + root - bend) / (slope - first + 2 * root)
        share = jnp.where(jnp.isfinite(share), jnp.clip(share, 0.1, 0.9), 0.5)
        lower = value < initial
        return jnp.where(lower, length, share * length), rejected + ~lower, lower

    whole = jnp.ones(()), jnp.int32(0), jnp.array(False)
    return jax.lax.while_loop(lambda s: ~s[2] & (s[1] < _CUTS), cut, whole)[:2]


def fibonacci_minimum(function: Callable[[Array], Array], high: float, evaluations: int) -> Array:
    """The minimum of a unimodal function on [0, high], to 1 part in the Fibonacci number of
    `evaluations`: 144 for 11."""
    numbers = [1, 1]
    while len(numbers) <= evaluations:
        numbers.append(numbers[-1] + numbers[-2])
    unit = high / numbers[-1]  # every trial is a whole number of these

    def narrow(_: Array, state: Array) -> Array:
        left, right, best, least = state
        trial = left + right - best
        value = jnp.nan_to_num(function(trial * unit), nan=jnp.inf, posinf=np.finfo(float).max)
        better = value < least
        best, worse = jnp.where(better, trial, best), jnp.where(better, best, trial)
        # The first trial has none to be compared with.
        worse = jnp.where(jnp.isinf(least), best, worse)
        ends = jnp.where(worse < best, worse, left), jnp.where(worse > best, worse, right)
        return jnp.stack([*ends, best, jnp.minimum(value, least)])

    first = jnp.array([0, numbers[-1], numbers[-2], jnp.inf])
    return jax.lax.fori_loop(0, evaluations - 1, narrow, first)[2] * unit


def _along(
    equations: AbstractEquations, x: Vector, held: Held, step: Vector
) -> Callable[[Array], Array]:
    return lambda length: squared_mismatch(equations.residual(x + length * step), held)


class CubicNewton(AbstractSolver):
    """Newton's method, with a step that raises the mismatch cut by cubic interpolation."""

    def init(self, equations: AbstractEquations, x: Vector, held: Held) -> Any:
        return jnp.int32(0)

    def step(
        self,
        equations: AbstractEquations,
        x: Vector,
        held: Held,
        residual: Vector,
        count: Array,
        state: Any,
    ) -> tuple[Vector, Any]:
        step = jnp.where(held, 0, -equations.inverse(x, held)(jnp.where(held, 0, residual)))
        initial = squared_mismatch(residual, held)
        length, rejected = cubic_length(_along(equations, x, held, step), initial)
        return x + length * step, state + rejected

    def tally(self, state: Any) -> Array:
        """The rejected steps."""
        return state


class RobustNewton(AbstractSolver):
    """Newton's method for ill-conditioned equations: LSQR steps alternate with exact ones.

    They do so until F has fallen by the factor `reduction`, and then `CubicNewton` goes on alone.
    An LSQR step is followed by a Fibonacci search over up to twice its length. The names in
    capitals are those of Abu-Elnaga's thesis, section 5.4.

    Attributes:
        reduction: NILL. 5 suits mild cases, and over 10 severe ones.
        lsqr_steps: ITERLIM. By default the number of unknowns.
        atol: ATOL, on the least-squares optimality of a step.
        condition_limit: CONDLIM.
        damping: λ.
        evaluations: m of the Fibonacci search.
    """

    reduction: float = eqx.field(static=True, default=10.0)
    lsqr_steps: int | None = eqx.field(static=True, default=None)
    atol: float = eqx.field(static=True, default=1e-6)
    condition_limit: float = eqx.field(static=True, default=1e6)
    damping: float = eqx.field(static=True, default=0.0)
    evaluations: int = eqx.field(static=True, default=11)

    default_max_steps: ClassVar[int] = 60

    def __check_init__(self) -> None:
        least = {"reduction": 1, "lsqr_steps": 1, "condition_limit": 1, "evaluations": 3}
        for name, bound in (least | {"atol": 0, "damping": 0}).items():
            if (given := getattr(self, name)) is not None and not given >= bound:
                raise ValueError(f"{name} is {given}. Give {bound} or more.")

    def init(self, equations: AbstractEquations, x: Vector, held: Held) -> Any:
        return jnp.zeros(()), CubicNewton().init(equations, x, held)

    def step(
        self,
        equations: AbstractEquations,
        x: Vector,
        held: Held,
        residual: Vector,
        count: Array,
        state: Any,
    ) -> tuple[Vector, Any]:
        mismatch = squared_mismatch(residual, held)
        initial = jnp.where(count == 0, mismatch, state[0])
        due = (count % 2 == 0) & (mismatch > initial / self.reduction)

        def regularised() -> tuple[Vector, Array]:
            linear = jax.linearize(equations.residual, x)[1]
            step = lsqr(
                lambda change: jnp.where(held, 0, linear(jnp.where(held, 0, change))),
                jnp.where(held, 0, -residual),
                damping=self.damping,
                atol=self.atol,
                condition_limit=self.condition_limit,
                max_steps=due * (self.lsqr_steps or jnp.sum(~held)),  # under vmap both arms run
            )
            length = fibonacci_minimum(_along(equations, x, held, step), 2.0, self.evaluations)
            return x + length * step, state[1]

        following, rejected = jax.lax.cond(
            due,
            regularised,
            lambda: CubicNewton().step(equations, x, held, residual, count, state[1]),
        )
        return following, (initial, rejected)

    def tally(self, state: Any) -> Array:
        """The rejected steps."""
        return state[1]
