"""Which limit binds each control. It is a value, so switching never recompiles."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from pfjax.threephase.phasors import bounded

_MARGIN = 1e-7  # so that a quantity that rests on its limit does not switch for ever


class Binding(NamedTuple):
    """0 where a control meets its target; negative at a lower limit and positive at an upper.

    1 is a limit of reactive power, and 2 a limit of a converter's source voltage.
    """

    regulating_generators: Int[Array, " regulating_generator"]
    machines: Int[Array, " machine"]
    converters: Int[Array, "converter 2"]


class Range(NamedTuple):
    """The limits of a quantity."""

    low: Array
    high: Array

    @classmethod
    def of(cls, low: Array, high: Array) -> "Range":
        """From limits that may be infinite."""
        return cls(bounded(low), bounded(high))

    def side(self, quantity: Array) -> Array:
        """-1 below the range, 1 above it, else 0."""
        above, below = quantity > self.high + _MARGIN, quantity < self.low - _MARGIN
        return above.astype(int) - below.astype(int)

    def excess(self, quantity: Array, side: Array) -> Array:
        """The quantity less its limit on this side."""
        return quantity - jnp.where(side > 0, self.high, self.low)


def next_binding(binding: Array, violated: Array, error: Array) -> Array:
    """Bind a `violated` limit, or release one whose control has overshot its target.

    `error` is what is controlled less its target, and rises with the limited quantity.
    """
    released = jnp.where(jnp.sign(binding) * error > _MARGIN, 0, binding)
    return jnp.where(violated != 0, violated, released).astype(binding.dtype)
