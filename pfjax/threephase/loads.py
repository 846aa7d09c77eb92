"""The current of a load, or of a generator of set output."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pfjax.backend.compiling import jit
from pfjax.threephase.model import ThreePhaseGrid
from pfjax.threephase.phasors import NO_LIMIT, bounded

# Every load is its rated impedance this close to zero, so that Newton can start from there.
_NEAR_ZERO = 1e-3
_CUTOFF_SHARPNESS = 500.0


class Response(NamedTuple):
    """How P or Q depends on the voltage: the shares that go with u and u², and the exponent."""

    current: Array
    impedance: Array
    exponent: Array


class Load(NamedTuple):
    """One load. Its `weights` turn its two nodes' voltages into u, the voltage over the rated."""

    weights: Float[Array, " 2"]
    p: Array
    q: Array
    p_response: Response
    q_response: Response
    u_low: Array
    u_min: Array
    u_max: Array
    u_cutoff: Array
    current_limited: Array

    @jax.jit
    def current(self, u: Float[Array, " 2"]) -> Float[Array, " 2"]:
        """The current drawn at the phasor u, on the base that the rated voltage gives."""
        squared = u[0] ** 2 + u[1] ** 2
        collapsed = squared <= jnp.maximum(self.u_low, _NEAR_ZERO) ** 2
        size = jnp.sqrt(jnp.where(collapsed, 1, squared))
        edge = jnp.clip(size, self.u_min, self.u_max)
        below, inside = size < self.u_min, (size >= self.u_min) & (size <= self.u_max)
        along = (size - self.u_low) / jnp.where(below, self.u_min - self.u_low, 1)
        log_size = jnp.where(inside, jnp.log(size), 0)
        dropping = 0.5 + 0.5 * jnp.tanh(_CUTOFF_SHARPNESS * (size - self.u_cutoff))
        connected = jnp.where(self.u_cutoff > 0, dropping, 1)

        def admittance(response: Response) -> Array:
            constant = 1 - response.current - response.impedance
            y = response.impedance + (response.current + constant / edge) / edge
            sagging = self.u_low + along * (y * edge - self.u_low)
            sagging = jnp.where(self.current_limited, y * edge, sagging)
            y = jnp.where(below, sagging / size, y * jnp.exp(response.exponent * log_size))
            return jnp.where(collapsed, 1, y * connected)

        g, b = self.p * admittance(self.p_response), -self.q * admittance(self.q_response)
        # XLA would work the equation out again for each part of a stack.
        return g * u + b * u[::-1] * jnp.array([-1, 1])


def load_currents(x: Float[Array, "2 2"], load: Load) -> Float[Array, "2 2"]:
    """The current into each end of a load."""
    weights = load.weights[:, None]
    return weights * load.current((weights * x).sum(axis=0))


@jit
def loads_of(
    grid: ThreePhaseGrid, weights: Float[Array, "load 2"], fed: Bool[Array, " load"]
) -> Load:
    """The loads and then the generators. Cut off from the sources, a load is an impedance."""

    def column(name: str) -> Array:
        return jnp.concatenate([getattr(grid.loads, name), getattr(grid.generators, name)])

    def drawn(name: str) -> Array:
        running = grid.generators.in_service & fed[len(grid.loads) :]
        taken = jnp.where(grid.loads.in_service, getattr(grid.loads, name), 0)
        return jnp.concatenate([taken, jnp.where(running, -getattr(grid.generators, name), 0)])

    def response(power: str) -> Response:
        return Response(*(column(f"{power}_{part}") for part in Response._fields))

    return Load(
        weights * jnp.array([1, -1]) / column("vm_rated")[:, None],
        drawn("p"),
        drawn("q"),
        response("p"),
        response("q"),
        jnp.where(fed, column("u_low"), NO_LIMIT),
        column("u_min"),
        bounded(column("u_max")),
        column("u_cutoff"),
        column("current_limited"),
    )
