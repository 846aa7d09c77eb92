"""Control flow that sees the whole batch under `vmap`, where JAX's own would run every branch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pfjax.numerics.newton import Root

_TILE = 8  # members that are searched together: the kernels' lanes


@jax.custom_batching.custom_vmap
def in_any_member(flag: Array) -> Array:
    """The flag, or under `vmap` whether any member has it, so that a `cond` on it stays one."""
    return flag


@in_any_member.def_vmap
def _(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_member(flag.any()), False


def with_shortcut(
    function: Callable[..., Any], shortcut: Callable[..., tuple[Any, Array]]
) -> Callable[..., Any]:
    """`function`, but a batch first tries `shortcut`, which also returns whether it succeeded.

    The members for which it did not are then given to `function` one at a time, so that a hard
    member costs the others nothing. Neither function may close over traced values.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        results, done = over_members(shortcut, size, batched, arguments)
        return _redone(results, ~done, function, batched, arguments, 1)

    return wrapped


def retried(root: Root, search: Callable[[Any], Root], operands: Any) -> Root:
    """`root` if it has converged, else `search(operands)`. The result has no derivatives.

    Under `vmap` time and memory grow with the failures alone. All that `search` needs must be in
    `operands`.
    """

    @jax.custom_batching.custom_vmap
    def retry(root: Root, operands: Any) -> Root:
        return jax.lax.cond(root.converged, lambda: root, lambda: search(operands))

    @retry.def_vmap
    def _(size: int, batched: list[Any], root: Root, operands: Any) -> tuple[Root, Any]:
        roots = over_members(lambda each: each, size, batched[:1], (root,))
        return _redone(roots, ~roots.converged, search, batched[1:], (operands,), _TILE)

    return retry(*jax.lax.stop_gradient((root, operands)))


def over_members(
    function: Callable[..., Any], size: int, batched: list[Any], arguments: tuple[Any, ...]
) -> Any:
    """`function` of each member, from what a `custom_vmap` rule is given."""
    tree: Any = jax.tree.structure(arguments)
    axes = [0 if own else None for own in jax.tree.leaves(batched)]
    mapped = jax.vmap(lambda leaves: function(*tree.unflatten(leaves)), (axes,), axis_size=size)
    return mapped(jax.tree.leaves(arguments))


def _redone(
    results: Any,
    failed: Array,
    function: Callable[..., Any],
    batched: list[Any],
    arguments: tuple[Any, ...],
    tile: int,
) -> tuple[Any, Any]:
    """A rule's answer: `results`, with those that failed found again, `tile` members at a time."""
    size, tile = len(failed), min(tile, len(failed))
    (queue,) = jnp.nonzero(failed, size=size + tile, fill_value=size)

    def solve(member: Array) -> Any:
        def own(leaf: Array, each: bool) -> Array:
            return leaf[jnp.minimum(member, size - 1)] if each else leaf

        return function(*jax.tree.map(own, arguments, tuple(batched)))

    def redo(number: Array, results: Any) -> Any:
        members = jax.lax.dynamic_slice_in_dim(queue, number * tile, tile)
        found = jax.vmap(solve)(members) if tile > 1 else solve(members[0])
        return jax.tree.map(lambda old, new: old.at[members].set(new, mode="drop"), results, found)

    if size:
        results = jax.lax.fori_loop(0, -(-failed.sum() // tile), redo, results)
    return results, jax.tree.map(lambda _: True, results)
