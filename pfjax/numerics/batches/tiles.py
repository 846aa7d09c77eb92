"""Doing work only where it is needed, in programs whose shapes are fixed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool


def rows_of(tree: Any, index: Array) -> Any:
    """These rows of every leaf. An index past the end gives the last."""
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), tree)


def put_rows(tree: Any, index: Array, rows: Any) -> Any:
    """`tree` with these rows replaced. An index past the end is passed over."""
    return jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), tree, rows)


def queue_of(wanted: Bool[Array, " row"], padding: int) -> tuple[Array, Array]:
    """The wanted rows, followed by indices past the end; and how many they are."""
    size, place = len(wanted), jnp.cumsum(wanted, dtype=jnp.int32)
    slot, rows = jnp.where(wanted, place - 1, size + padding), jnp.arange(size, dtype=jnp.int32)
    return put_rows(jnp.full(size + padding, size, jnp.int32), slot, rows), place[-1]


def in_tiles(
    work: Callable[[Array], Any], wanted: Bool[Array, " row"], tile: int, results: Any = None
) -> Any:
    """`results`, or zeros, with `work(rows)` in the wanted rows. It gets `tile` rows at a time."""
    size, tile = len(wanted), min(tile, len(wanted))
    queue, count = queue_of(wanted, tile)
    staged = jax.jit(work)  # so that it is traced once
    if results is None:
        shapes = staged.eval_shape(queue[:tile])
        results = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)

    def run(number: Array, results: Any) -> Any:
        rows = jax.lax.dynamic_slice_in_dim(queue, number * tile, tile)
        return put_rows(results, rows, staged(rows))

    return jax.lax.fori_loop(0, (count + tile - 1) // tile, run, results)
