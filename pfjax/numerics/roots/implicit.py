"""Derivatives of a root from its equations, never from the iterations that found it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from pfjax.numerics.roots.equations import AbstractEquations, Held
from pfjax.numerics.roots.newton import Root
from pfjax.sparse.pattern import Vector


def implicit_root(equations: AbstractEquations, given: Vector, held: Held, root: Root) -> Root:
    """`root`, differentiable by the equations' parameters and the held entries of `given`.

    It works in forward and reverse mode, to any order. A failed search is linearised at `given`
    and gets zero derivatives, so its NaN cannot reach the gradient of a parameter it shares.
    """
    found = jax.lax.stop_gradient((root.x, root.residual))
    x, residual = _identity(equations, given, held, root.converged, found)
    return root._replace(x=x, residual=residual)


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any, ok: Any = None) -> Any:
    """The tangent of `function(*primals)`, tracing nothing for tangents that are symbolic zeros.

    A failed member keeps its NaN to itself. With `ok`, its tangent is 0 and no cotangent leaves
    it. Without, whatever is not finite counts as 0, which is wrong if a primal may be infinite.
    """
    tree: Any = jax.tree.structure(primals)
    leaves = jax.tree.leaves(jax.tree.map(finite, primals) if ok is None else primals)
    moving = {i: t for i, t in enumerate(tree.flatten_up_to(tangents)) if _moves(t)}

    def of_moving(values: dict[int, Array]) -> Any:
        values = values if ok is None else _fixed_unless(ok, values)
        result = function(*tree.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)]))
        return result if ok is None else _fixed_unless(ok, result)

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


def _fixed_unless(ok: Array, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jax.lax.stop_gradient(leaf)), tree)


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
    held_change, imbalance = sparse_jvp(at_root, (equations, given), tuple(tangents[:2]), ok)
    inverse = jax.lax.stop_gradient(equations).inverse(jax.lax.stop_gradient(x), held)
    shielded = jax.tree.map(
        lambda leaf, tangent: _fixed_unless(ok, leaf) if _moves(tangent) else leaf,
        equations,
        tangents[0],
    )

    def jacobian_times(z: Vector) -> Vector:
        change = jax.jvp(shielded.residual, (x,), (jnp.where(held, 0, z),))[1]
        return change - jnp.where(held, z, 0)

    z = jax.lax.custom_linear_solve(
        jacobian_times,
        -imbalance,
        solve=lambda _, rhs: jnp.where(ok, inverse(rhs), 0),
        transpose_solve=lambda _, rhs: jnp.where(ok, inverse(rhs, transposed=True), 0),
    )
    return found, (jnp.where(held, held_change, z), jnp.where(held, z, 0))
