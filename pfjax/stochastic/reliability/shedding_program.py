"""Least shedding as a linear program for the interior point, with or without angles."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.grid.islands import conducting, island_references
from pfjax.network.dc import phase_shifts, susceptances
from pfjax.numerics.optimisation.interior_point import interior_point
from pfjax.numerics.optimisation.program import ProgramBuilder, Terms
from pfjax.stochastic.reliability.transmission import Conditions, Dispatch, Transmission

_TIE_REACTANCE = 1e-7
_NOISE = 1e-6  # per unit; an interior point never quite reaches a shedding of 0


def solve_program(
    transmission: Transmission, state: Conditions, kirchhoff: Array, known: Dispatch
) -> Dispatch:
    """The least shedding, or else `known`. Unless `kirchhoff`, power takes any route with room."""
    grid = transmission.grid.with_branches(closed=state.closed)
    branches, live, buses = grid.branches, conducting(grid), len(grid.buses)
    references = island_references(grid)
    turns = kirchhoff & (references >= 0) & (references != jnp.arange(buses))
    builder = ProgramBuilder(1)

    def add(count: int, **columns: Array) -> np.ndarray:
        return builder.add_nodes(count, **{name: x[:, None] for name, x in columns.items()})  # type: ignore[arg-type]

    swing = jnp.where(turns, jnp.inf, 0)
    bus = add(buses, lower=-swing, upper=swing, sum_lower=state.demand, sum_upper=state.demand)
    most = jnp.concatenate([state.supply, state.demand])
    source = add(2 * buses, start=most / 2, lower=0 * most, upper=most)
    price = np.repeat([0.0, 1.0], buses)
    builder.add_elements(_source, np.column_stack([source, np.tile(bus, 2)]), price)

    # With free routes no flow need exceed the demand, and a bound keeps loop flows from drifting.
    plenty = jnp.where(kirchhoff, jnp.inf, 2 * state.demand.sum() + 1)
    limit = jnp.minimum(transmission.rating, plenty)
    limit, give = jnp.where(live, limit, 0), jnp.where(live & kirchhoff, 0, jnp.inf)
    flow = add(len(branches), lower=-limit, upper=limit, sum_lower=-give, sum_upper=give)
    b = susceptances(branches)
    reactance = jnp.where(branches.tie, _TIE_REACTANCE, 1 / jnp.where(branches.tie, 1, b))
    nodes = np.column_stack([flow, branches.from_bus, branches.to_bus])
    builder.add_elements(_branch, nodes, (reactance, phase_shifts(branches)))

    optimum = interior_point(builder.build(), tol=1e-9)
    generation, shed = optimum.x[source, 0].reshape(2, buses)
    found = Dispatch(
        generation=generation,
        shed=jnp.where(shed > _NOISE, shed, 0),
        price=-optimum.multipliers.sums[bus, 0],
        congestion=jnp.where(live, optimum.multipliers.variables[flow, 0], 0),
        shortfall=known.shortfall,
        solved=optimum.converged,
    )
    either = jax.tree.map(lambda a, b: jnp.where(found.solved, a, b), found, known)
    return either._replace(solved=found.solved)


def _source(x: Array, price: Array) -> Terms:
    power = x[0, 0]
    return Terms(cost=price * power, sums=jnp.array([0, power]))


def _branch(x: Array, parameters: tuple[Array, Array]) -> Terms:
    (flow, va_from, va_to), (reactance, shift) = x[:, 0], parameters
    return Terms(sums=jnp.array([reactance * flow - (va_from - va_to - shift), -flow, flow]))
