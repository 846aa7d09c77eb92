"""Pseudo-random bits from a sample's key.

`jax.random` would cost about as much as the power flow that it feeds. So the key seeds SplitMix64
(Steele, Lea and Flood, 2014).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, UInt32, UInt64


def mixed(bits: UInt64[Array, "..."]) -> UInt64[Array, "..."]:
    """The output function of SplitMix64: every bit of the result depends on every bit given."""
    bits = (bits ^ (bits >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * jnp.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def random_words(key: Array, count: int) -> UInt64[Array, " count"]:
    """The first words of the stream of `key`."""
    high, low = jax.random.key_data(key)[-2:].astype(jnp.uint64)
    steps = jnp.arange(1, count + 1, dtype=jnp.uint64) * jnp.uint64(0x9E3779B97F4A7C15)
    return mixed((high << 32 | low) + steps)


def random_bits(key: Array, count: int) -> UInt32[Array, " count"]:
    """The upper halves of those words."""
    return (random_words(key, count) >> 32).astype(jnp.uint32)


def first_alike(fingerprints: UInt64[Array, " row"]) -> Int[Array, " row"]:
    """For each row an earlier one with its fingerprint, or itself. A few repeats go unnoticed."""
    own, bits = jnp.arange(len(fingerprints), dtype=jnp.int32), len(fingerprints).bit_length() + 1
    slot = (mixed(fingerprints) >> (64 - bits)).astype(jnp.int32)
    first = jnp.full(2**bits, len(own), jnp.int32).at[slot].min(own)[slot]
    return jnp.where(fingerprints[first] == fingerprints, first, own)
