"""Numbers as they are written to a file."""

import numpy as np


def tidy(converted: np.ndarray) -> np.ndarray:
    """Take off the last bits that a change of unit adds, so 21.700000000000003 is 21.7."""
    short = np.reshape([float(f"{x:.15g}") for x in converted.ravel().tolist()], converted.shape)
    return np.where(np.isclose(short, converted, rtol=4.5e-16, atol=0), short, converted)
