"""The power that each kind of element draws: the one place where these equations are written.

Each takes its terminals' (angle, magnitude), and returns the (P, Q) that leaves each terminal.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from pfjax.grid.elements import Loads


def branch_power(x: Float[Array, "2 2"], y: Complex[Array, "2 2"]) -> Float[Array, "2 2"]:
    """The (P, Q) into each end of a branch, from each end's (angle, magnitude)."""
    va, vm = x.T
    sin, cos = jnp.sin(va[0] - va[1]), jnp.cos(va[0] - va[1])
    across = vm[0] * vm[1] * jax.lax.complex(jnp.stack([cos, cos]), jnp.stack([sin, -sin]))
    own, mutual = jnp.stack([y[0, 0], y[1, 1]]), jnp.stack([y[0, 1], y[1, 0]])
    power = vm**2 * jnp.conj(own) + across * jnp.conj(mutual)
    return jnp.stack([power.real, power.imag], axis=-1)


def load_power(
    x: Float[Array, "1 2"], load: tuple[Array, Array, Float[Array, "3 2"]]
) -> Float[Array, "1 2"]:
    """The (P, Q) that a load draws, from its p, q and `load_shares`."""
    vm, (p, q, shares) = x[0, 1], load
    factor = shares[0] + vm * (shares[1] + vm * shares[2])
    return jnp.stack([p * factor[0], q * factor[1]])[None]


def bus_power(x: Float[Array, "1 2"], bus: tuple[Array, Array]) -> Float[Array, "1 2"]:
    """The (P, Q) that a bus's shunt (g, b) draws, less its generation (P, Q)."""
    vm, (shunt, generation) = x[0, 1], bus
    return (vm**2 * shunt * jnp.array([1, -1]) - generation)[None]


def load_shares(loads: Loads) -> Float[Array, "load 3 2"]:
    """The shares of each load's P and Q that go with 1, V and V². All 0 if it is out of service."""
    current = jnp.stack([loads.p_current, loads.q_current], axis=-1)
    impedance = jnp.stack([loads.p_impedance, loads.q_impedance], axis=-1)
    shares = jnp.stack([1 - current - impedance, current, impedance], axis=1)
    return jnp.where(loads.in_service[:, None, None], shares, 0)
