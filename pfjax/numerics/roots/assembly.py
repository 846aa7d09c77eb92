"""Sparse residuals and their derivatives, assembled from small local functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.numerics.roots.equations import AbstractEquations, Held, Inverse
from pfjax.sparse.pattern import Blocks, Factors, Pattern, Vector, analyse_blocks

Local = Float[Array, "terminal b"]


class Elements(eqx.Module):
    """Like elements, each adding `local(x[nodes[i]], parameters[i])` to its nodes' residuals.

    `local` is static: give a module-level function, or every call would compile anew.
    """

    local: Callable[[Local, Any], Local] = eqx.field(static=True)
    nodes: Int[Array, "element terminal"]
    parameters: Any  # a pytree with one entry an element in every leaf

    def residuals(self, x: Vector) -> Float[Array, "element terminal b"]:
        """What each element adds at each of its terminals."""
        return jax.vmap(self.local)(x[self.nodes], self.parameters)

    def jacobian(self, x: Vector) -> Blocks:
        """A block for each element and each pair of its terminals."""
        return as_blocks(jax.vmap(jax.jacfwd(self.local))(x[self.nodes], self.parameters))

    def hessian(self, x: Vector, weights: Vector) -> Blocks:
        """Likewise, the second derivatives of the residuals' weighted sum."""

        def weighted(local_x: Local, local_weights: Local, parameters: Any) -> Array:
            return jnp.sum(local_weights * self.local(local_x, parameters))

        second = jax.vmap(jax.hessian(weighted))
        return as_blocks(second(x[self.nodes], weights[self.nodes], self.parameters))


def as_blocks(derivatives: Float[Array, "element terminal b terminal b"]) -> Blocks:
    """Elements' derivatives, in the order of `block_places`."""
    size = derivatives.shape[-1]
    return derivatives.swapaxes(2, 3).reshape(-1, size, size)


def block_places(nodes: Sequence[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of an assembly's blocks: the diagonal, then each group's."""
    rows = [np.repeat(group, group.shape[1], axis=1).ravel() for group in nodes]
    columns = [np.tile(group, group.shape[1]).ravel() for group in nodes]
    return np.concatenate([np.arange(size), *rows]), np.concatenate([np.arange(size), *columns])


def analyse_elements(
    nodes: Sequence[np.ndarray], size: int, after: Mapping[int, Sequence[int]] | None = None
) -> Pattern:
    """The pattern for groups of elements on these nodes. See `minimum_degree` for `after`."""
    rows, columns = block_places(nodes, size)
    return Pattern.of(rows, columns, analyse_blocks(rows, columns, size, after))


class Assembly(AbstractEquations):
    """The sum of groups of elements, in the order that `pattern` was analysed for."""

    pattern: Pattern
    groups: tuple[Elements, ...]

    def residual(self, x: Vector) -> Vector:
        total = jnp.zeros_like(x)
        for group in self._present():
            total = total.at[group.nodes].add(group.residuals(x))
        return total

    def jacobian(self, x: Vector, held: Held | None = None) -> Blocks:
        """The Jacobian's blocks, at `pattern.rows` and `pattern.columns`, by autodiff."""
        blocks = [group.jacobian(x) for group in self._present()]
        if held is None:
            return self._with_diagonal(jnp.zeros_like(x), blocks)
        column_held = held[self.pattern.columns[len(x) :], None, :]
        free_columns = jnp.where(column_held, 0, jnp.concatenate(blocks))
        return self._with_diagonal(-held.astype(float), [free_columns])

    def hessian(self, x: Vector, weights: Vector) -> Blocks:
        """The blocks of the Hessian of sum(weights * residual(x)), in the same places."""
        blocks = [group.hessian(x, weights) for group in self._present()]
        return self._with_diagonal(jnp.zeros_like(x), blocks)

    def inverse(self, x: Vector, held: Held, *, reused: bool = False) -> Inverse:
        blocks = self.jacobian(x, held)
        if reused:
            return Factored(self.pattern, self.pattern.factor(blocks))
        return jax.tree_util.Partial(Pattern.factor_and_solve, self.pattern, blocks)

    def _present(self) -> list[Elements]:
        return [group for group in self.groups if len(group.nodes)]

    @staticmethod
    def _with_diagonal(diagonal: Vector, blocks: list[Blocks]) -> Blocks:
        return jnp.concatenate([diagonal[:, :, None] * jnp.eye(diagonal.shape[1]), *blocks])


class Factored(eqx.Module):
    """An `Inverse` that keeps its factors."""

    pattern: Pattern
    factors: Factors

    def __call__(self, rhs: Vector, *, transposed: bool = False) -> Vector:
        return self.pattern.substitute(self.factors, rhs, transposed=transposed)
