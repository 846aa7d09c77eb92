"""Random outages of equipment that spans several branch rows, and so fails as one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.grid.elements import Branches
from pfjax.grid.equipment import first_rows


def deciding_rows(branches: Branches, chance: Float[Any, " branch"]) -> Bool[Any, " branch"]:
    """The one row of each element whose chance of an outage counts: the first of the likeliest."""
    size = len(branches)
    if not branches.element.any():
        return np.ones(size, bool)
    first, rows = first_rows(branches), np.arange(size)
    is_likeliest = chance == jax.ops.segment_max(chance, first, size)[first]
    chosen = jax.ops.segment_min(jnp.where(is_likeliest, rows, size), first, size)
    return (chosen[first] == rows) & (branches.element >= 0)


def whole_elements(branches: Branches, out: Bool[Array, " branch"]) -> Bool[Array, " branch"]:
    """Every row of the elements that have a row `out`."""
    if not (branches.element > 0).any():
        return out
    first = first_rows(branches)
    return jnp.zeros(len(branches), bool).at[first].max(out)[first]
