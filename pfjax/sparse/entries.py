"""Checked factors of a scalar matrix whose entries are assembled on a `Pattern`."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.sparse.matrix import LDU
from pfjax.sparse.pattern import Pattern


def factor_entries(pattern: Pattern, entries: Float[Array, " block"]) -> LDU:
    """Factor the real matrix with one entry at each place of the pattern."""
    blocks = entries[:, None, None]
    factors = pattern.factor(blocks)
    pivots = pattern.pivot_sizes(blocks, factors)
    return LDU(pattern, blocks, factors, pivots.min(), jnp.argmin(pivots), is_complex=False)
