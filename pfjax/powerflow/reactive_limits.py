"""When a voltage controller is pinned at a reactive limit, and when it is released."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int8

# native/power_flow.cc has the same three numbers.
_MARGIN = 1e-9
# After so many rounds of switching nothing is released, so a cycle cannot go on.
_ROUNDS_WITH_RELEASE = 10
MOST_ROUNDS = 50

Sides = Int8[Array, " bus"]  # -1 at the lower limit, 1 at the upper, 0 regulating


def pinned_power(side: Sides, limits: Float[Array, "bus 2"]) -> Float[Array, " bus"]:
    """The reactive power of each pinned controller, and 0 for the others."""
    return jnp.where(side > 0, limits[:, 1], jnp.where(side < 0, limits[:, 0], 0))


def switch(
    side: Sides, q: Array, vm_error: Array, limits: Float[Array, "bus 2"], rounds: Array
) -> Sides:
    """Pin each controller that is beyond a limit; release each whose voltage has crossed back."""
    beyond = (q > limits[:, 1] + _MARGIN).astype(jnp.int8) - (q < limits[:, 0] - _MARGIN)
    released = (side * vm_error > _MARGIN) & (rounds < _ROUNDS_WITH_RELEASE)
    return jnp.where(side == 0, beyond, jnp.where(released, 0, side)).astype(jnp.int8)
