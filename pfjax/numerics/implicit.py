"""Derivatives of a root from its equations, never from the iterations that found it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from pfjax.numerics.equations import AbstractEquations, Held
from pfjax.numerics.newton import Root
from pfjax.sparse.pattern import Vector


def implicit_root(equations: AbstractEquations, given: Vector, held: Held, root: Root) -> Root:
    """`root`, differentiable by the equations' parameters and the held entries of `given`.

    It works in forward and reverse mode, to any order. A failed search is linearised at `given`
    and gets zero derivatives, so its NaN cannot reach the gradient of a parameter it shares.
    """
    found = jax.lax.stop_gradient((root.x, root.residual))
    x, residual = _identity(equations, given, held, root.converged, found)
    return root._replace(x=x, residual=residual)


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """The tangent of `function(*primals)`, tracing nothing for tangents that are symbolic zeros.

    Non-finite entries of the primals count as 0, to keep a failed member's NaN to itself.
    """
    tree: Any = jax.tree.structure(primals)
    leaves = [finite(leaf) for leaf in jax.tree.leaves(primals)]
    moving = {i: t for i, t in enumerate(tree.flatten_up_to(tangents)) if _moves(t)}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(*tree.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


@jax.custom_jvp
def with_value(expression: Any, value: Any) -> Any:
    """`value`, found in some faster way, with the derivatives of `expression`."""
    return value


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[0]))


def finite(leaf: Any) -> Any:
    """An array with 0 in place of NaN and infinity."""
    if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
        return leaf
    return jnp.where(jnp.isfinite(leaf), leaf, 0)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


@jax.custom_jvp
def _identity(
    equations: AbstractEquations, given: Vector, held: Held, ok: Array, found: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    # Under vmap a value must be batched wherever its tangent is, even if it is the same throughout.
    return jnp.where(ok, found[0], found[0]), jnp.where(ok, found[1], found[1])


@functools.partial(_identity.defjvp, symbolic_zeros=True)
def _identity_jvp(primals: Any, tangents: Any) -> Any:
    equations, given, held, ok, _ = primals
    found = _identity(*primals)  # again with its derivatives, for higher orders
    x = jnp.where(ok, found[0], finite(given))

    def at_root(equations: AbstractEquations, given: Vector) -> tuple[Vector, Vector]:
        # Only the held entries move here; the linear solve finds the rest.
        moved = jnp.where(held & ok, given - fixed_given, 0)
        return moved, equations.residual(x + moved if _moves(tangents[1]) else x)

    fixed_given = finite(given)
    held_change, imbalance = sparse_jvp(at_root, (equations, given), tuple(tangents[:2]))
    inverse = jax.lax.stop_gradient(equations).inverse(jax.lax.stop_gradient(x), held)

    def jacobian_times(z: Vector) -> Vector:
        change = sparse_jvp(
            lambda equations, x: equations.residual(x),
            (equations, x),
            (jax.tree.map(_no_tangent, equations), jnp.where(held, 0, z)),
        )
        return change - jnp.where(held, z, 0)

    z = jax.lax.custom_linear_solve(
        jacobian_times,
        -imbalance,
        solve=lambda _, rhs: jnp.where(ok, inverse(rhs), 0),
        transpose_solve=lambda _, rhs: jnp.where(ok, inverse(rhs, transposed=True), 0),
    )
    return found, (jnp.where(held, held_change, z), jnp.where(held, z, 0))


def _no_tangent(leaf: Any) -> SymbolicZero:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())
