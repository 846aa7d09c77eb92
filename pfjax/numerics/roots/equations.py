"""Square systems of equations in which some unknowns are held.

Unknowns and residuals are both (node, b) arrays. Where `held` is true the unknown is given and
its equation is not enforced: the residual there is the *reaction* that holding it takes, like
the power of a slack bus. `held` is a value, so changing it never recompiles.
"""

import abc
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pfjax.sparse.pattern import Vector

Held = Bool[Array, "node b"]


class Inverse(Protocol):
    """Applies the inverse of a matrix, or of its transpose. It need have no derivatives."""

    def __call__(self, rhs: Vector, *, transposed: bool = False) -> Vector: ...


class AbstractEquations(eqx.Module):
    """A residual, and a way to solve with its Jacobian."""

    @abc.abstractmethod
    def residual(self, x: Vector) -> Vector:
        """The residual of every equation, held or not."""

    @abc.abstractmethod
    def inverse(self, x: Vector, held: Held, *, reused: bool = False) -> Inverse:
        """The inverse of the Jacobian, with -1 on the diagonal alone in each held column.

        A solution then holds the change of each free unknown, and of each held one's reaction.
        If `reused`, the result is a pytree that keeps its factors for many solves.
        """

    def newton_step(self, x: Vector, held: Held, residual: Vector) -> Vector:
        """The root of the equations as linearised at `x`."""
        return step_by(self.inverse(x, held), x, held, residual)


def step_by(inverse: Inverse, x: Vector, held: Held, residual: Vector) -> Vector:
    """`x`, corrected for the residuals of its free unknowns."""
    return jnp.where(held, x, x - inverse(jnp.where(held, 0, residual)))
