"""Phasors as pairs of reals, and symmetrical components in the order zero, positive, negative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

PHASE_ANGLES = np.array([0.0, -2.0, 2.0]) * np.pi / 3
BALANCED = np.exp(1j * PHASE_ANGLES)
_TO_PHASES = np.stack([np.ones(3), BALANCED, BALANCED.conj()], axis=1)
_TO_SEQUENCES = _TO_PHASES.conj().T / 3

# Stands in for infinity inside equations, where a derivative must stay finite.
NO_LIMIT = 1e9


def phasors(pairs: Float[Array, "*batch 2"]) -> Complex[Array, "*batch"]:
    """Complex numbers from their real and imaginary parts."""
    return jax.lax.complex(pairs[..., 0], pairs[..., 1])


def pairs(values: Complex[Array, "*batch"]) -> Float[Array, "*batch 2"]:
    """The real and imaginary parts along a last axis."""
    return jnp.stack([values.real, values.imag], axis=-1)


def bounded(limit: Array) -> Array:
    """A limit with `NO_LIMIT` for infinity."""
    return jnp.clip(limit, -NO_LIMIT, NO_LIMIT)


def times(matrix: Any, vector: Any) -> Any:
    """A small matrix times a vector. Under `vmap` this is much faster than a matrix product."""
    terms = matrix * vector[..., None, :]
    # XLA fuses a written-out sum with its neighbours, where a reduction would stand alone.
    return terms[..., 0] + terms[..., 1] if terms.shape[-1] == 2 else terms.sum(axis=-1)


def to_sequences(phases: Any) -> Any:
    """The symmetrical components of phasors a, b, c along the last axis."""
    return times(_TO_SEQUENCES, phases)


def phase_matrix(sequences: Any) -> Any:
    """The 3 by 3 matrices that act on each sequence alone, with the values on the last axis."""
    return (sequences[..., None, None, :] * (_TO_PHASES[:, None, :] * _TO_SEQUENCES.T)).sum(-1)


def transposed_line(zero: Any, positive: Any, size: int = 3) -> Any:
    """The matrices with (zero + 2 positive)/3 on the diagonal, and (zero - positive)/3 off it."""
    zero, positive = zero[..., None, None], positive[..., None, None]
    return (zero - positive) / 3 + positive * np.eye(size)
