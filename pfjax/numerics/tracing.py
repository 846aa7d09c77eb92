"""Two small controls over how JAX stages a study."""

from typing import Any, TypeVar

import jax

_Tree = TypeVar("_Tree")


def unfolded(tree: _Tree) -> _Tree:
    """`tree`, hidden from XLA's constant folding, which takes minutes on a large closed-over grid.

    Each leaf gets its own barrier, so that a leaf that is not batched or differentiated stays so.
    """
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def is_tracing(tree: Any) -> bool:
    """Whether a result computed from `tree` would be traced, and so have no value to look at."""
    leaves = [*jax.tree.leaves(tree), jax.device_put(0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
