"""The strength of the AC system at a converter's bus."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from pfjax.grid.admittance import admittance_matrix
from pfjax.grid.elements import Shunts
from pfjax.grid.impedance import impedance_columns
from pfjax.grid.islands import island_references
from pfjax.grid.model import Grid
from pfjax.grid.positions import checked_positions

_IDEAL = 1e-12  # pu of reactance, for a source that has none
_TIE = 1e-7


def short_circuit_ratio(
    grid: Grid, buses: ArrayLike, rating: ArrayLike, *, effective: bool = False
) -> Float[Array, " bus"]:
    """1 / (X · `rating`) at these bus positions, where X is the network's Thevenin reactance.

    Units are sources behind `r_source` + j`x_source`, and ideal ones if that is 0. Loads and
    devices are left out. So are shunts and line charging, unless the ratio is the `effective` one.
    It is 0 at a bus with no source. Works under `jit`, `vmap` and `grad`.
    """
    buses = checked_positions(np.atleast_1d(buses), len(grid.buses), "buses")
    grid, units, lines = grid.without_devices(), grid.generators, grid.branches
    live = island_references(grid) >= 0
    machine = jnp.where(units.base_mva > 0, units.base_mva / grid.base_mva, 1)
    z = (units.r_source + 1j * units.x_source) / machine
    y = units.in_service / jnp.where(z == 0, 1j * _IDEAL, z)
    shunts = Shunts(bus=units.bus, g=y.real, b=y.imag)
    closed = lines.closed & live[lines.from_bus]
    lines = lines.replace(x=lines.x + _TIE * lines.tie, tie=False, closed=closed)
    if effective:
        shunts = shunts.extended(grid.shunts)
    else:
        lines = lines.replace(g=0, b=0, g_from=0, b_from=0, g_to=0, b_to=0)
    network = admittance_matrix(grid.replace(branches=lines, shunts=shunts))
    x = impedance_columns(network, buses)[buses, jnp.arange(len(buses))].imag
    return jnp.where(live[buses], 1 / (x * jnp.asarray(rating)), 0)
