"""Square systems of equations in which some unknowns are held.

Unknowns and residuals are both (node, b) arrays. Where `held` is true the unknown is given and
its equation is not enforced: the residual there is the *reaction* that holding it takes, like
the power of a slack bus. `held` is a value, so changing it never recompiles.
"""

import abc
from typing import Protocol

import equinox as eqx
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
