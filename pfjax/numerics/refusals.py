"""Derivatives that cannot be given raise, where JAX would give a silent 0 or a wrong number."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_Tree = TypeVar("_Tree")


def refuse_derivative(tree: _Tree, what: str) -> _Tree:
    """`tree`, but differentiating through it raises. Give it the inputs of a search."""
    return _on_floats(tree, lambda leaves: _refusing(f"{what} has no derivative.", leaves))


def first_order_only(tree: _Tree, what: str) -> _Tree:
    """`tree` with its first derivatives. Taking a second raises."""
    message = f"{what} has first derivatives only."
    return _on_floats(tree, lambda leaves: _first_order(message, leaves))


def lacking_derivative(tree: _Tree, witness: Any, what: str) -> _Tree:
    """The parts of a result that have no derivative, beside others that have.

    `witness` is a scalar that is differentiated whenever they should be. Reverse mode raises if
    they are used. Forward mode cannot tell whether they will be, so their tangents are NaN.
    """
    message = f"{what} has no derivative."
    return _on_floats(tree, lambda leaves: _lacking(message, leaves, witness))


def _refusal(message: str) -> NotImplementedError:
    return NotImplementedError(f"{message} Take finite differences instead.")


def _on_floats(tree: Any, change: Any) -> Any:
    """Change the real and complex JAX arrays of a tree, which may hold anything else too."""
    leaves, structure = jax.tree.flatten(tree)
    floats = {
        place: leaf
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)
    }
    floats = change(floats) if floats else floats
    return jax.tree.unflatten(structure, [floats.get(at, leaf) for at, leaf in enumerate(leaves)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, leaves: Any) -> Any:
    return leaves


@functools.partial(_refusing.defjvp, symbolic_zeros=True)
def _refusing_jvp(message: str, primals: Any, tangents: Any) -> Any:
    if all(isinstance(tangent, SymbolicZero) for tangent in tangents[0].values()):
        return primals[0], tangents[0]
    raise _refusal(message)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _first_order(message: str, leaves: Any) -> Any:
    return leaves


@functools.partial(_first_order.defjvp, symbolic_zeros=True)
def _first_order_jvp(message: str, primals: Any, tangents: Any) -> Any:
    return _refusing(message, primals[0]), tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lacking(message: str, leaves: Any, witness: Any) -> Any:
    return leaves


@_lacking.defjvp
def _lacking_jvp(message: str, primals: Any, tangents: Any) -> Any:
    def unknown(leaf: Any) -> Any:
        tangent = _unknown.bind(tangents[1], message=message)
        return jnp.broadcast_to(tangent, leaf.shape).astype(leaf.dtype)

    return _lacking(message, *primals), jax.tree.map(unknown, primals[0])


def _not_a_number(tangent: Any, *, message: str) -> Any:
    return jnp.full_like(tangent, jnp.nan)


def _pulled_back(cotangent: Any, _: Any, *, message: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise _refusal(message)


_unknown = Primitive("unknown_derivative")
_unknown.def_impl(_not_a_number)
_unknown.def_abstract_eval(lambda tangent, *, message: tangent)
mlir.register_lowering(_unknown, mlir.lower_fun(_not_a_number, multiple_results=False))
batching.defvectorized(_unknown)
ad.deflinear2(_unknown, _pulled_back)
