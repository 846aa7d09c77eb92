"""The generators' reactive limits at a given output."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.grid.elements import CapabilityCurves
from pfjax.grid.model import Grid


class Segments(NamedTuple):
    """The straight pieces of all curves. Each limit is `offset + slope * p`, the lower first."""

    generator: np.ndarray
    start: Float[Array, " segment"]  # -inf for a curve's first
    end: Float[Array, " segment"]  # inf for its last
    offset: Float[Array, "segment 2"]
    slope: Float[Array, "segment 2"]


def segments(curves: CapabilityCurves) -> Segments:
    """The pieces between the points, by generator and then by output."""
    order = np.argsort(curves.generator, kind="stable")
    joined = np.diff(curves.generator[order]) == 0
    left, right = order[:-1][joined], order[1:][joined]
    q = jnp.stack([curves.q_min, curves.q_max], axis=-1)
    slope = (q[right] - q[left]) / (curves.p[right] - curves.p[left])[:, None]
    return Segments(
        curves.generator[left],
        jnp.where(np.isin(left, right), curves.p[left], -jnp.inf),
        jnp.where(np.isin(right, left), curves.p[right], jnp.inf),
        q[left] - slope * curves.p[left, None],
        slope,
    )


def reactive_range(grid: Grid, p: Float[Array, " generator"]) -> tuple[Array, Array]:
    """Each generator's least and greatest reactive power when it gives `p`."""
    low, high = grid.generators.q_min, grid.generators.q_max
    if not len(grid.capability_curves):
        return low, high
    pieces = segments(grid.capability_curves)
    at = p[pieces.generator]
    here = (pieces.start <= at) & (at < pieces.end)
    q = jnp.where(here[:, None], pieces.offset + pieces.slope * at[:, None], 0)
    q = jnp.zeros((len(low), 2)).at[pieces.generator].add(q)
    curved = np.isin(np.arange(len(low)), pieces.generator)
    low = jnp.where(curved & (q[:, 0] > low), q[:, 0], low)
    high = jnp.where(curved & (q[:, 1] < high), q[:, 1], high)
    # Beyond its last point a curve's two sides may cross.
    return low, jnp.where(curved & (high < low), low, high)
