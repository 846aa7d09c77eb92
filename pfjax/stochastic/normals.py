"""Standard normal vectors, from pseudo-random bits or from scrambled Sobol points.

`jax.random.normal` would cost about as much as the power flow that it feeds. So a sample's key
seeds SplitMix64 (Steele, Lea and Flood, 2014), and a table inverts the normal law.
"""

import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

_OCTAVE_BITS = 8  # 256 entries for each halving of the tail: an error under 1e-6
_FRACTION_BITS = 23 - _OCTAVE_BITS


def random_bits(key: Array, size: int) -> UInt32[Array, " size"]:
    """The upper halves of a SplitMix64 stream."""
    words = jax.random.key_data(key).astype(jnp.uint64)
    steps = jnp.arange(1, size + 1, dtype=jnp.uint64)
    x = (words[0] << 32 | words[1]) + steps * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return ((x ^ (x >> 31)) >> 32).astype(jnp.uint32)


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


class SobolPoints(eqx.Module):
    """Independently scrambled copies of Sobol's sequence. Sample i is in copy i % `replicates`.

    The scramble is Owen's, by Burley's hash (2020). Dimensions past the 21,201 that have
    direction numbers are pseudo-random.
    """

    directions: UInt32[Array, "bit dimension"]  # with their bits reversed
    seeds: UInt32[Array, "replicate dimension"]

    @classmethod
    def of(cls, dimensions: int, samples: int, replicates: int, key: Array) -> Self:
        """Enough points for this many samples."""
        from scipy.stats import qmc

        engine = qmc.Sobol(min(max(dimensions, 1), qmc.Sobol.MAXDIM), scramble=False, bits=32)
        directions = np.zeros((32, engine.d))
        needed = max((samples - 1) // replicates, 1).bit_length()
        for bit in range(needed):
            # SciPy counts in Gray code, where point 2^(k+1) − 1 is direction k alone.
            if skipped := 2 ** (bit + 1) - 1 - engine.num_generated:
                engine.fast_forward(skipped)
            directions[bit] = engine.random()[0] * 2**32
        padded = directions[: needed + -needed % 8, :dimensions].astype(np.uint32)
        return cls(_reversed(padded), jax.random.bits(key, (replicates, padded.shape[1]), "uint32"))

    def bits(self, key: Array, index: Array, size: int) -> UInt32[Array, " size"]:
        """The point of sample `index`, as fractions of 2³²."""
        point, replicate = jnp.divmod(index, len(self.seeds))
        x = jnp.zeros_like(self.directions[0])
        for bit, direction in enumerate(self.directions):
            x ^= jnp.where(point >> bit & 1, direction, 0)
        x += self.seeds[replicate]
        for mixer in 0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6:
            x ^= x * np.uint32(mixer)
        return jnp.concatenate([_reversed(x), random_bits(key, size - len(x))])


def _reversed(x: Array | np.ndarray) -> Array:
    for shift, mask in (1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF):
        x = (x >> shift & mask) | (x & mask) << shift
    return x >> 16 | x << 16  # type: ignore[return-value]
