"""Between phases, the network's frame and the rotor's; and a machine's data from its windings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float


def to_rotor(phasor: Array, angle: Array) -> Array:
    """d + jq of a phasor, for a q axis at `angle`."""
    return phasor * jax.lax.complex(jnp.sin(angle), jnp.cos(angle))


def to_network(dq: Array, angle: Array) -> Array:
    """The inverse of `to_rotor`."""
    return dq * jax.lax.complex(jnp.sin(angle), -jnp.cos(angle))


def park_matrix(theta: ArrayLike) -> Float[Array, "3 3"]:
    """(d, q, 0) from instantaneous (a, b, c), keeping amplitudes. The d axis leads a by `theta`."""
    angles = theta - 2 * np.pi / 3 * jnp.arange(3)
    return 2 / 3 * jnp.stack([jnp.cos(angles), -jnp.sin(angles), jnp.full(3, 0.5)])


class AxisParameters(NamedTuple):
    """One axis's transient and subtransient reactances, and open-circuit times in seconds."""

    x1: Array
    x2: Array
    t1: Array
    t2: Array


def axis_parameters(
    reactances: ArrayLike, resistances: ArrayLike, frequency_hz: float = 60.0
) -> AxisParameters:
    """The usual parameters of an axis from its windings' data, all per unit.

    `reactances` is the symmetric 3×3 matrix of the stator, the slow rotor winding (f or g) and the
    fast one (D or Q). `resistances` are those of the two rotor windings.
    """
    x, (slow, fast) = jnp.asarray(reactances), 2 * np.pi * frequency_hz * jnp.asarray(resistances)
    # With the slow winding's flux held, the other two see what is left after eliminating it.
    held = x - jnp.outer(x[1], x[1]) / x[1, 1]
    subtransient = held[0, 0] - held[0, 2] ** 2 / held[2, 2]
    return AxisParameters(held[0, 0], subtransient, x[1, 1] / slow, held[2, 2] / fast)
