"""When a voltage controller is pinned at a reactive limit, and when it is released."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int8

from pfjax.grid.capability import reactive_range
from pfjax.grid.elements import holding_voltage
from pfjax.grid.model import Grid

# native/power_flow.cc has the same five numbers.
_MARGIN = 1e-9
# After so many rounds of switching nothing is released, so a cycle cannot go on.
_ROUNDS_WITH_RELEASE, _CAUTIOUS_ROUNDS_WITH_RELEASE = 20, 40
_GRADUAL_ROUNDS = 12
MOST_ROUNDS = 50

_STORED_PRECISION = 1e-3, 1e-4  # of reactive powers and voltages in a file, in per unit

Sides = Int8[Array, " bus"]  # -1 at the lower limit, 1 at the upper, 0 regulating


def pinned_power(side: Sides, limits: Float[Array, "bus 2"]) -> Float[Array, " bus"]:
    """The reactive power of each pinned controller, and 0 for the others."""
    return jnp.where(side > 0, limits[:, 1], jnp.where(side < 0, limits[:, 0], 0))


def switch(
    side: Sides,
    q: Array,
    vm_error: Array,
    limits: Float[Array, "bus 2"],
    rounds: Array,
    cautious: Array | bool = False,
) -> Sides:
    """Pin each controller that is beyond a limit; release each whose voltage has crossed back.

    Neighbours may circulate reactive power, so that both seem to be beyond a limit, and pinning
    both leaves no solution. A `cautious` search pins the worst upper limits first, and meanwhile
    keeps every controller off its lower limit, where it would not support the voltage.
    """
    above = jnp.where(side == 0, q - limits[:, 1], 0)
    worst = above.max(initial=0)
    upper_first = cautious & (worst > _MARGIN)
    least = jnp.maximum(_MARGIN, jnp.where(upper_first & (rounds < _GRADUAL_ROUNDS), worst / 2, 0))
    beyond = (above > least).astype(jnp.int8) - ((q < limits[:, 0] - _MARGIN) & ~upper_first)
    released = (side * vm_error > _MARGIN) | (upper_first & (side < 0))
    released &= rounds < jnp.where(cautious, _CAUTIOUS_ROUNDS_WITH_RELEASE, _ROUNDS_WITH_RELEASE)
    return jnp.where(side == 0, beyond, jnp.where(released, 0, side)).astype(jnp.int8)


def stored_sides(grid: Grid, target: Array) -> Int8[Array, " generator"]:
    """The limit at which the file's own solution has each unit, whose regulated bus is `target`."""
    units, (power, voltage) = grid.generators, _STORED_PRECISION
    low, high = reactive_range(grid, units.p)
    error = grid.buses.vm[target] - units.vm_set
    upper = (jnp.abs(units.q - high) < power) & (error < -voltage)
    lower = (jnp.abs(units.q - low) < power) & (error > voltage)
    return (upper.astype(jnp.int8) - lower) * holding_voltage(units, grid.buses.kind)
