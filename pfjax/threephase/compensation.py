"""The fast path for feeders: one factorisation, and an iteration on the loads' currents alone.

The network is factored with the loads linearised as they were in an earlier solution. That does
not depend on the present loads, so a batch of load scenarios shares it. The unknowns are the
currents that the loads draw beyond that linear model, and no line is evaluated while iterating.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.numerics.roots.assembly import Elements
from pfjax.numerics.roots.newton import Root
from pfjax.sparse.pattern import Vector
from pfjax.threephase.loads import Load
from pfjax.threephase.network import Network
from pfjax.threephase.phasors import times

Ports = Float[Array, "load 2"]

_MOST_STEPS = 20


class _Iterate(NamedTuple):
    assumed: Ports  # excess currents
    drawn: Ports  # and what the loads then draw in excess
    worst: Array  # their difference over the tolerance
    steps: Array


def _across(x: Vector, nodes: Array, weights: Array) -> Ports:
    return x[nodes[:, 0]] * weights[:, :1] + x[nodes[:, 1]] * weights[:, 1:]


def _linear_currents(x: Float[Array, "2 2"], load: tuple[Array, ...]) -> Float[Array, "2 2"]:
    weights, slope, intercept = load
    return weights[:, None] * (intercept + times(slope, times(x.T, weights)))


def compensate(network: Network, start: Vector, earlier: Ports, tol: Array) -> Root:
    """Solve from `start`, at which the loads were scheduled to draw the `earlier` P and Q."""
    held, nodes, loads = network.held, network.groups.loads.nodes, network.groups.loads.parameters
    model = loads._replace(p=earlier[:, 0], q=earlier[:, 1])
    u = _across(start, nodes, loads.weights)
    with_value = jax.jacfwd(lambda u, load: (load.current(u),) * 2, has_aux=True)
    slope, current = jax.vmap(with_value)(u, model)
    intercept = current - times(slope, u)
    linear = Elements(_linear_currents, nodes, (loads.weights, slope, intercept))
    linearised = dataclasses.replace(network, groups=network.groups._replace(loads=linear))
    factored = linearised.inverse(start, held, reused=True)
    base = jnp.where(held, start, start - factored(jnp.where(held, 0, linearised.residual(start))))
    open_circuit = _across(base, nodes, loads.weights)
    free = jnp.where(held[nodes, 0], 0, loads.weights)
    # The errors of the loads at a node add up, so they share its tolerance.
    crowding = jnp.zeros(len(start)).at[nodes].add(jnp.abs(loads.weights))[nodes].max(axis=1)
    strictness = crowding[:, None] / tol

    def injected(currents: Ports) -> Vector:
        return jnp.zeros(start.shape).at[nodes].add(free[:, :, None] * currents[:, None, :])

    def advance(last: _Iterate) -> _Iterate:
        u = open_circuit - _across(factored(injected(last.drawn)), nodes, free)
        drawn = jax.vmap(Load.current)(loads, u) - intercept - times(slope, u)
        worst = jnp.max(jnp.abs(drawn - last.drawn) * strictness)
        return _Iterate(last.drawn, drawn, worst, last.steps + 1)

    # Not `find_root`: keeping the best iterate is slow, and Newton takes over any failure.
    none = jnp.zeros(u.shape)
    first = _Iterate(none, none, jnp.array(jnp.inf), jnp.int32(-1))
    last = jax.lax.while_loop(lambda s: (s.worst > 1) & (s.steps < _MOST_STEPS), advance, first)
    x = jnp.where(held, start, base - factored(injected(last.assumed)))
    converged = (last.worst <= 1) & jnp.isfinite(last.drawn.sum() + x.sum())
    return Root(x, injected(last.drawn - last.assumed), last.steps, converged)
