"""Standard normal numbers from bits, by a table, which is far cheaper than the inverse CDF."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

_OCTAVE_BITS = 8  # 256 entries for each halving of the tail: an error under 1e-6
_FRACTION_BITS = 23 - _OCTAVE_BITS


@functools.cache
def _deviates() -> np.ndarray:
    from scipy.special import ndtri

    octave, step = np.divmod(np.arange(33 << _OCTAVE_BITS), 1 << _OCTAVE_BITS)
    return ndtri(np.ldexp(1 + step / 2**_OCTAVE_BITS, octave - 33))


def normal_of(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The normal quantile of (bits + ½) / 2³², which reaches 6.3 deviations."""
    signed = lax.bitcast_convert_type(bits, jnp.int32)
    tail = (signed ^ (signed >> 31)).astype(jnp.float32) + 0.5
    # A float's exponent and leading digits index a table that is spaced by logarithms.
    digits = lax.bitcast_convert_type(tail, jnp.int32) - (126 << 23)
    row, fraction = digits >> _FRACTION_BITS, digits & (2**_FRACTION_BITS - 1)
    start, slope = (
        jnp.asarray(table).at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for table in (_deviates(), np.diff(_deviates()) / 2**_FRACTION_BITS)
    )
    lower = start + slope * fraction
    return jnp.where(signed < 0, -lower, lower)
