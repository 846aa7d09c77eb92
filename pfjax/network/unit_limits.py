"""How far a solution takes generators beyond their limits, and islands beyond their capacity."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pfjax.grid.capability import reactive_range
from pfjax.grid.elements import BusKind, Generators
from pfjax.grid.model import Grid

_SLIGHT = 1e-5  # pu, for the rounding of a file's values


def excesses(
    grid: Grid, running: Bool[Array, " generator"], p: Array, q: Array
) -> tuple[Array, Array]:
    """Each unit's P and Q beyond its limits: positive above the upper, negative below the lower."""
    units = grid.generators

    def beyond(value: Array, low: Array, high: Array) -> Array:
        limit = jnp.where(value > high, high, jnp.where(value < low, low, value))
        return jnp.where(running & (jnp.abs(value - limit) > _SLIGHT), value - limit, 0)

    # A power flow reads a capability curve at the scheduled output.
    return beyond(p, units.p_min, units.p_max), beyond(q, *reactive_range(grid, units.p))


def above_capacity(units: Generators, running: Array, p: Array) -> Float[Array, " generator"]:
    """Each unit's output less the most that it can give, which is no less than its schedule."""
    can_rise = (units.dispatchable | units.holds_voltage) & (units.p_max > units.p)
    return jnp.where(running, p - jnp.where(can_rise, units.p_max, units.p), 0)


def beyond_capacity(
    grid: Grid, reference: Int[Array, " bus"], running: Array, p: Array
) -> Float[Array, ""]:
    """The load and losses of islands that their units cannot supply.

    A grid in one piece has none while its own slack bus runs, as that may stand for more.
    """
    units = grid.generators
    unit_at = np.zeros(len(grid.buses), np.int32)
    unit_at[units.bus] = np.arange(len(units))
    at = reference[units.bus]
    # Every reference bus has a unit, whose row names the island.
    island = jnp.asarray(unit_at)[at]
    short = jnp.zeros(len(units)).at[island].add(above_capacity(units, running, p))
    is_split = jnp.any(running & ((at != at.max()) | (grid.buses.kind[at] != BusKind.SLACK)))
    return jnp.where(is_split & (short > _SLIGHT), short, 0).sum()
