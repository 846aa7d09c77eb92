"""Histograms whose bins cover the whole real line, so that no sample falls outside.

A value u scales from the centre goes to u / (1 + |u|), which is cut into equal bins. With a scale
of two deviations, a bin is 0.03 deviations wide at the centre and 0.2 wide at three deviations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

BINS = 127  # odd, so that a constant lies inside a bin and not on an edge


def bin_of(offset: Float[Array, "*shape"], scale: Array) -> Int[Array, "*shape"]:
    """The bin of each value, given by its offset from the centre."""
    position = (offset / (scale + jnp.abs(offset)) + 1) * (BINS / 2)
    return jnp.clip(position.astype(jnp.int32), 0, BINS - 1)


class Histogram(NamedTuple):
    """The weight in each bin, on the last axis, of values between `low` and `high`."""

    weights: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def edge(self, number: ArrayLike) -> np.ndarray:
        """Where the bins of this number begin. `number` broadcasts against the outcome."""
        squashed = np.asarray(number) * 2 / BINS - 1
        with np.errstate(divide="ignore"):
            edges = self.centre + self.scale * squashed / (1 - np.abs(squashed))
        return np.clip(edges, self.low, self.high)

    def edges(self) -> np.ndarray:
        """Every edge, on the last axis."""
        return np.stack([self.edge(number) for number in range(BINS + 1)], axis=-1)

    def quantile(self, share: ArrayLike) -> np.ndarray:
        """The value with this share of the weight below it. An array of shares leads the shape."""
        shares = np.asarray(share, float)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError(f"A quantile lies between 0 and 1, not at {shares}.")
        below = np.cumsum(self.weights, axis=-1, dtype=float)

        def one(share: float) -> np.ndarray:
            wanted = share * below[..., -1:]
            number = ((below >= wanted) & (below > 0)).argmax(axis=-1)
            upto, inside = (
                np.take_along_axis(each, number[..., None], -1) for each in (below, self.weights)
            )
            with np.errstate(invalid="ignore"):
                rest = ((upto - wanted) / inside)[..., 0]
            return rest * self.edge(number) + (1 - rest) * self.edge(number + 1)

        return np.reshape([one(share) for share in shares.flat], shares.shape + self.centre.shape)
