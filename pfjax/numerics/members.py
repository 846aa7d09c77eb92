"""Control flow that sees the whole batch under `vmap`, where JAX's own would run every branch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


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
        tree: Any = jax.tree.structure(arguments)
        leaves, mapped = jax.tree.leaves(arguments), jax.tree.leaves(batched)

        def member(index: Array) -> Any:
            pairs = zip(leaves, mapped, strict=True)
            return tree.unflatten([leaf[index] if own else leaf for leaf, own in pairs])

        axes = [0 if own else None for own in mapped]
        attempt = jax.vmap(lambda flat: shortcut(*tree.unflatten(flat)), (axes,), axis_size=size)
        results, done = attempt(leaves)
        queue = jnp.argsort(done)

        def redo(place: Array, results: Any) -> Any:
            found = function(*member(queue[place]))
            return jax.tree.map(lambda each, one: each.at[queue[place]].set(one), results, found)

        results = jax.lax.fori_loop(0, jnp.sum(~done), redo, results)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
