"""Whether a root lies on the lower half of its PV curve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pfjax.sparse.pattern import Vector
from pfjax.threephase.network import Network

_SUSPECT_U = 0.8
_CLEARLY_NEGATIVE = -1e-3


def _load_voltages(network: Network, x: Vector) -> Array:
    """Over the rated voltage; infinite where a load is off, or is an impedance."""
    nodes, loads = network.groups.loads.nodes, network.groups.loads.parameters
    u = jnp.linalg.norm((loads.weights[:, :, None] * x[nodes]).sum(axis=1), axis=1)
    draws = ((loads.p != 0) | (loads.q != 0)) & (u >= jnp.maximum(loads.u_min, loads.u_low))
    return jnp.where(draws, u, jnp.inf)


def is_suspect(network: Network, x: Vector) -> Bool[Array, ""]:
    """Whether a load's voltage is low enough for `is_lower_root` to be worth its cost."""
    return _load_voltages(*jax.lax.stop_gradient((network, x))).min(initial=jnp.inf) < _SUSPECT_U


def is_lower_root(network: Network, x: Vector) -> Bool[Array, ""]:
    """The test at the load with the lowest voltage. A fault's low voltage is no such root.

    The response of the load's voltage to a current there has a determinant that changes sign at
    the nose, where the load's admittance is as large as the network's.
    """
    loads, lowest = network.groups.loads, _load_voltages(network, x).argmin()
    ends, weights = jnp.asarray(loads.nodes)[lowest], loads.parameters.weights[lowest][:, None]
    inverse = network.inverse(x, network.held)

    def response(current: Array) -> Array:
        injected = jnp.zeros_like(x).at[ends].add(weights * current) * ~network.held
        return (weights * jnp.where(network.held, 0, inverse(injected))[ends]).sum(axis=0)

    (a, b), (c, d) = jax.vmap(response)(jnp.eye(2))
    return a * d - b * c < _CLEARLY_NEGATIVE * (a * a + b * b + c * c + d * d)
