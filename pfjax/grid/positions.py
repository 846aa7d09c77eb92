"""Positions that a user gives, checked before JAX can clip or wrap them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from numpy.typing import ArrayLike

from pfjax.errors import CaseError


def checked_positions(
    given: ArrayLike | None, size: int, name: str, *, ndim: int = 1
) -> Int[Array, "..."]:
    """The argument `name` as positions among `size` rows. None means all of them.

    A traced position cannot be refused. If it is out of range it becomes `size`, so that
    `array.at[position].get(mode="fill")` is NaN.
    """
    if given is None:
        return jnp.arange(size)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given))
    array = jnp.asarray(given) if traced else np.asarray(given)
    if array.ndim != ndim or (array.size and array.dtype.kind not in "iu"):
        wanted = "a list of whole numbers" if ndim else "one whole number"
        raise CaseError(
            f"{name} has shape {array.shape} and type {array.dtype}. Give {wanted}, counted from 0."
        )
    outside = (array < 0) | (array >= size)
    if traced:
        return jnp.where(outside, size, array)
    if outside.any():
        raise CaseError(
            f"{name} holds {array[outside][0]}, but the positions run from 0 to {size - 1}. "
            "Give positions, not ids or rows counted from 1."
        )
    with jax.ensure_compile_time_eval():
        return jax.device_put(array.astype(int))
