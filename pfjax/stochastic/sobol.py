"""Scrambled Sobol points, each found from its own number alone."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from pfjax.stochastic.random_bits import random_bits

_LAP_BITS = 16
LAP = 2**_LAP_BITS  # after so many points a replicate begins again, scrambled anew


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
        directions = np.zeros((_LAP_BITS, engine.d))
        needed = min(max((samples - 1) // replicates, 1).bit_length(), _LAP_BITS)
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
        x += self.seeds[replicate] * (point // LAP * 2 + 1).astype(jnp.uint32)
        for mixer in 0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6:
            x ^= x * np.uint32(mixer)
        return jnp.concatenate([_reversed(x), random_bits(key, size - len(x))])


def _reversed(x: Array | np.ndarray) -> Array:
    for shift, mask in (1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF):
        x = (x >> shift & mask) | (x & mask) << shift
    return x >> 16 | x << 16  # type: ignore[return-value]
