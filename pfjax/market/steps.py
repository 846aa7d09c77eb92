"""The settings that regulators can really take. An optimal power flow moves them smoothly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.grid.model import Grid
from pfjax.market.options import Control


def shunt_range(grid: Grid) -> tuple[Array, Array]:
    """Each shunt regulator's least and greatest b, within what its shunt's blocks can give."""
    regulators, blocks = grid.shunt_regulators, grid.shunt_blocks
    if not len(blocks):
        return regulators.b_min, regulators.b_max
    banks = blocks.steps * blocks.b
    least, most = (
        jax.ops.segment_sum(part, blocks.shunt, len(grid.shunts))[regulators.shunt]
        for part in (jnp.minimum(banks, 0), jnp.maximum(banks, 0))
    )
    stepped = np.isin(regulators.shunt, blocks.shunt)
    return (
        jnp.where(stepped & (least > regulators.b_min), least, regulators.b_min),
        jnp.where(stepped & (most < regulators.b_max), most, regulators.b_max),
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
        stepped = np.isin(shunts.shunt, grid.shunt_blocks.shunt)
        nearest = jnp.where(stepped, _nearest_bank(grid, setting), nearest)
    return jnp.where(rows.in_service, nearest, setting)


def _nearest_bank(grid: Grid, setting: Array) -> Array:
    blocks, shunt = grid.shunt_blocks, grid.shunt_regulators.shunt
    order = np.argsort(blocks.shunt, kind="stable")
    owner, b, steps = blocks.shunt[order], blocks.b[order], blocks.steps[order]
    wanted = jnp.zeros(len(grid.shunts)).at[shunt].set(setting)[owner]
    size = jnp.where(b * wanted > 0, steps * b, 0)
    before = jnp.cumsum(size) - size
    left = wanted - (before - before[np.searchsorted(owner, owner)])
    taken = jnp.where(size != 0, jnp.round(left / jnp.where(b != 0, b, 1)).clip(0, steps), 0)
    return jax.ops.segment_sum(taken * b, owner, len(grid.shunts))[shunt]
