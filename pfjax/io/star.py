"""The star equivalent of a three-winding transformer."""

import numpy as np


def star_legs(pairs: np.ndarray) -> np.ndarray:
    """The impedances of windings 1, 2, 3 from those of pairs 1-2, 2-3, 3-1, along the first axis.

    A leg may be negative. One that is zero but for rounding becomes exactly zero.
    """
    legs = pairs.sum(0) / 2 - np.roll(pairs, -1, axis=0)
    return np.where(np.abs(legs) <= 1e-12 * np.abs(pairs).sum(0), 0, legs)
