"""Many solves with one set of factors, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Enough right-hand sides to fill the kernel's lanes, and few enough to stay in the cache.
_BATCH = 8


def into_batches(items: Array) -> Array:
    """The items as equal rows, with the last repeated to fill up."""
    size = max(1, min(_BATCH, len(items)))
    return jnp.pad(items, (0, -len(items) % size), mode="edge").reshape(-1, size)


def out_of_batches(results: Any, count: int) -> Any:
    """Undo `into_batches` on each array of a pytree."""
    return jax.tree.map(lambda rows: jax.lax.collapse(rows, 0, 2)[:count], results)


def map_in_batches(function: Callable[[Array], Any], items: Array) -> Any:
    """`vmap`, a batch at a time. A gradient solves each batch again instead of keeping it."""
    results = jax.lax.map(jax.checkpoint(jax.vmap(function)), into_batches(items))
    return out_of_batches(results, len(items))
