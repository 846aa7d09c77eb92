"""The settings that regulators can really take. An optimal power flow moves them smoothly."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.grid.model import Grid
from pfjax.market.options import Control
from pfjax.network.regulation import shunt_levels


def shunt_range(grid: Grid) -> tuple[Array, Array]:
    """Each shunt regulator's least and greatest b, within what its shunt's blocks can give."""
    regulators = grid.shunt_regulators
    if not len(grid.shunt_blocks):
        return regulators.b_min, regulators.b_max
    levels = shunt_levels(grid)
    least, most = jnp.nanmin(levels, axis=1), jnp.nanmax(levels, axis=1)
    return (
        jnp.where(least > regulators.b_min, least, regulators.b_min),
        jnp.where(most < regulators.b_max, most, regulators.b_max),
    )


def nearest_step(grid: Grid, control: Control, setting: Array) -> Float[Array, " regulator"]:
    """The real setting nearest to each of these. It is the same for a regulator with no steps."""
    taps, shifts, shunts = grid.tap_regulators, grid.shift_regulators, grid.shunt_regulators
    rows: Any
    rows, lowest, highest = {
        Control.TAPS: (taps, taps.tap_min, taps.tap_max),
        Control.SHIFTS: (shifts, shifts.shift_min, shifts.shift_max),
        Control.SHUNTS: (shunts, shunts.b_min, shunts.b_max),
    }[control]
    step = jnp.where(rows.step > 0, rows.step, 1)
    nearest = jnp.minimum(lowest + step * jnp.round((setting - lowest) / step), highest)
    nearest = jnp.where(rows.step > 0, nearest, setting)
    if control is Control.SHUNTS and len(grid.shunt_blocks):
        levels = shunt_levels(grid)
        level = levels[jnp.arange(len(levels)), jnp.abs(levels - setting[:, None]).argmin(axis=1)]
        nearest = jnp.where(jnp.isnan(level), nearest, level)
    return jnp.where(rows.in_service, nearest, setting)
