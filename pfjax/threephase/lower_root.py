"""Whether a root lies on the lower half of its PV curve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pfjax.numerics.batches.members import in_any_member
from pfjax.numerics.roots.newton import Root
from pfjax.threephase.network import Network

_SUSPECT_U = 0.8
_CLEARLY_NEGATIVE = -1e-3


def is_lower_root(network: Network, root: Root) -> Bool[Array, ""]:
    """The test at the load with the lowest voltage. A fault's low voltage is no such root.

    The response of the load's voltage to a current there has a determinant that changes sign at
    the nose, where the load's admittance is as large as the network's.
    """
    if not len(network.groups.loads.nodes):
        return jnp.array(False)
    network, x = jax.lax.stop_gradient((network, root.x))
    nodes, loads = jnp.asarray(network.groups.loads.nodes), network.groups.loads.parameters
    u = jnp.linalg.norm((loads.weights[:, :, None] * x[nodes]).sum(axis=1), axis=1)
    draws = ((loads.p != 0) | (loads.q != 0)) & (u >= jnp.maximum(loads.u_min, loads.u_low))
    u = jnp.where(draws, u, jnp.inf)
    suspect = root.converged & (u.min() < _SUSPECT_U)

    def test() -> Array:
        ends, weights = nodes[u.argmin()], loads.weights[u.argmin()][:, None]
        inverse = network.inverse(x, network.held)

        def response(current: Array) -> Array:
            injected = jnp.zeros_like(x).at[ends].add(weights * current) * ~network.held
            return (weights * jnp.where(network.held, 0, inverse(injected))[ends]).sum(axis=0)

        (a, b), (c, d) = jax.vmap(response)(jnp.eye(2))
        return suspect & (a * d - b * c < _CLEARLY_NEGATIVE * (a * a + b * b + c * c + d * d))

    return jax.lax.cond(in_any_member(suspect), test, lambda: suspect & False)
