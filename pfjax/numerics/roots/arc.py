"""Equations with one free parameter, which pseudo-arclength continuation follows round a fold."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.numerics.roots.equations import AbstractEquations, Held, Inverse
from pfjax.sparse.pattern import Vector


def with_parameter(x: Vector, parameter: Array | float) -> Vector:
    """`x` with one more node, whose first unknown is the parameter."""
    return jnp.concatenate([x, jnp.zeros_like(x[:1]).at[0, 0].set(parameter)])


def with_free_parameter(held: Held) -> Held:
    """`held` for those unknowns."""
    return jnp.concatenate([held, jnp.ones_like(held[:1]).at[0, 0].set(False)])


class Arc(AbstractEquations):
    """The equations `family(parameter)`, on the plane sum(normal * x) = offset.

    `normal` must be 0 where an unknown is held.
    """

    family: Callable[[Array], AbstractEquations]  # a pytree
    normal: Vector
    offset: Float[Array, ""]

    def residual(self, x: Vector) -> Vector:
        inner = self.family(x[-1, 0]).residual(x[:-1])
        return with_parameter(inner, jnp.sum(self.normal * x) - self.offset)

    def inverse(self, x: Vector, held: Held, *, reused: bool = False) -> Inverse:
        inner = self.family(x[-1, 0]).inverse(x[:-1], held[:-1], reused=True)
        slope = jax.jacfwd(lambda parameter: self.family(parameter).residual(x[:-1]))(x[-1, 0])
        return jax.tree_util.Partial(_solve_bordered, inner, slope, self.normal)

    def tangent(self, x: Vector, held: Held) -> Vector:
        """The change of the unknowns as the plane moves on by 1."""
        return jnp.where(held, 0, self.inverse(x, held)(with_parameter(0 * x[:-1], 1.0)))


def _solve_bordered(
    inner: Inverse, slope: Vector, normal: Vector, rhs: Vector, *, transposed: bool = False
) -> Vector:
    column, row = (normal[:-1], slope) if transposed else (slope, normal[:-1])
    solve = jax.vmap(lambda rhs: inner(rhs, transposed=transposed))
    plain, response = solve(jnp.stack([rhs[:-1], column]))
    last = (rhs[-1, 0] - jnp.sum(row * plain)) / (normal[-1, 0] - jnp.sum(row * response))
    return with_parameter(plain - last * response, last)
