"""Equivalent circuits that turn equipment data into branches."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Inexact

from pfjax.backend.compiling import jit
from pfjax.errors import CaseError
from pfjax.grid.elements import Branches, Buses
from pfjax.grid.model import Grid
from pfjax.grid.positions import checked_positions

# Below this |γl|², three terms of the series are exact to rounding.
_SHORT = 1e-5


@jit
def long_line(
    z: ArrayLike, y: ArrayLike, length: ArrayLike
) -> tuple[Complex[Array, "..."], Complex[Array, "..."]]:
    """The exact π circuit (Z′, Y′/2) of a line with series `z` and shunt `y` per unit of length."""
    series, shunt = (jnp.asarray(each, complex) * jnp.asarray(length) for each in (z, y))
    square = series * shunt
    short = jnp.abs(square) < _SHORT
    angle = jnp.sqrt(jnp.where(short, 1, square))
    along = jnp.where(short, 1 + square / 6 + square**2 / 120, jnp.sinh(angle) / angle)
    across = jnp.where(short, 1 - square / 12 + square**2 / 120, 2 * jnp.tanh(angle / 2) / angle)
    return series * along, shunt / 2 * across


def star_impedances(z12: ArrayLike, z13: ArrayLike, z23: ArrayLike) -> Inexact[Array, "3 ..."]:
    """The legs of a three-winding transformer, from its short-circuit impedances on one base.

    A leg may come out negative or zero.
    """
    opposite = jnp.stack(jnp.broadcast_arrays(z23, z13, z12))
    return opposite.sum(axis=0) / 2 - opposite


def with_three_winding(
    grid: Grid,
    buses: Sequence[int],
    z12: complex,
    z13: complex,
    z23: complex,
    *,
    taps: Sequence[float] = (1.0, 1.0, 1.0),
) -> Grid:
    """The grid with a three-winding transformer among these three bus positions.

    A star bus with the next free id, and a branch to it from each winding, end their tables.
    Impedances are per unit on the system base. A leg of zero impedance is a tie. The three
    branches are one element, and so one outage.
    """
    ends = np.asarray(checked_positions(buses, len(grid.buses), "buses"))
    if len(ends) != 3 or len(taps) != 3:
        raise CaseError("A three-winding transformer needs three buses and three taps.")
    legs = np.asarray(star_impedances(z12, z13, z23))
    legs = np.where(np.abs(legs) < 1e-12 * np.abs(legs).max(), 0, legs)
    like_first = {name: getattr(grid.buses, name)[ends[0]] for name in ("area", "zone", "vm", "va")}
    star = Buses(id=[grid.buses.id.max() + 1], **like_first)
    windings = Branches(from_bus=ends, to_bus=len(grid.buses), r=legs.real, x=legs.imag, tap=taps)
    windings = windings.replace(element=grid.branches.element.max(initial=0) + 1)
    return grid.replace(buses=grid.buses.extended(star), branches=grid.branches.extended(windings))
