"""A second, costly search for only those members of a batch that need it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pfjax.numerics.newton import Root

_TILE = 8  # members that are searched together: the kernels' lanes


def retried(root: Root, search: Callable[[Any], Root], operands: Any) -> Root:
    """`root` if it has converged, else `search(operands)`. The result has no derivatives.

    Under `vmap` a plain `cond` would search for every member. Here time and memory grow with the
    failures alone. All that `search` needs must be in `operands`.
    """

    @jax.custom_batching.custom_vmap
    def retry(root: Root, operands: Any) -> Root:
        return jax.lax.cond(root.converged, lambda: root, lambda: search(operands))

    @retry.def_vmap
    def retry_failures(size: int, batched: Any, roots: Root, operands: Any) -> tuple[Root, Any]:
        roots = jax.tree.map(
            lambda leaf, each: leaf if each else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            roots,
            batched[0],
        )
        tile, failed = min(_TILE, size), ~roots.converged
        (failures,) = jnp.nonzero(failed, size=size + tile, fill_value=size)

        def search_member(member: Array) -> Root:
            own = jax.tree.map(lambda a, each: a[member] if each else a, operands, batched[1])
            return search(own)

        def search_tile(number: Array, roots: Root) -> Root:
            members = jax.lax.dynamic_slice_in_dim(failures, number * tile, tile)
            found = jax.vmap(search_member)(jnp.minimum(members, size - 1))
            return jax.tree.map(lambda a, b: a.at[members].set(b, mode="drop"), roots, found)

        if size:
            roots = jax.lax.fori_loop(0, -(-failed.sum() // tile), search_tile, roots)
        return roots, jax.tree.map(lambda _: True, roots)

    return retry(*jax.lax.stop_gradient((root, operands)))
