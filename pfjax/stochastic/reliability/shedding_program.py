"""Least shedding as a linear program for the interior point, with or without angles."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.grid.islands import conducting, island_references
from pfjax.market.formulation import Network
from pfjax.network.dc import DCModel
from pfjax.numerics.optimisation.interior_point import interior_point
from pfjax.numerics.tracing import chosen
from pfjax.stochastic.reliability.transmission import Conditions, Dispatch, Transmission

_NOISE = 1e-6  # per unit; an interior point never quite reaches a shedding of 0


def solve_program(
    transmission: Transmission, state: Conditions, kirchhoff: Array, known: Dispatch
) -> Dispatch:
    """The least shedding, or else `known`. Unless `kirchhoff`, power takes any route with room."""
    grid = transmission.grid.with_branches(closed=state.closed)
    branches, live = grid.branches, conducting(grid)
    # Free routes are levers between the ends of branches that are open.
    meshed = grid.with_branches(closed=state.closed & kirchhoff)
    model = DCModel.of(grid)._replace(demand=state.demand)
    form = Network.of_ratings(meshed, island_references(meshed), model, (0.0, state.supply))
    # No free flow need exceed the demand, and a bound keeps loop flows from drifting.
    room = jnp.minimum(transmission.rating, 2 * state.demand.sum() + 1) * (live & ~kirchhoff)
    ends = np.column_stack([branches.from_bus, branches.to_bus])
    route = form.add_levers(ends, np.array([-1.0, 1.0]), price=0.0, lower=-room, upper=room)
    cut = form.add_levers(form.bus[:, None], 1.0, price=1.0, upper=state.demand)

    program = form.builder.build()
    optimum = interior_point(program, tol=1e-9)
    shed, multipliers = optimum.x[cut, 0], optimum.multipliers
    generation = program.split(program.evaluate(optimum.x)[1]).sums[form.bus, 0]
    congestion = multipliers.limits[form.branches.group][:, 0] + multipliers.variables[route, 0]
    found = Dispatch(
        generation=generation.clip(0, state.supply),
        shed=jnp.where(shed > _NOISE, shed, 0),
        price=multipliers.sums[form.bus, 0],
        congestion=jnp.where(live, congestion, 0),
        shortfall=known.shortfall,
        solved=optimum.converged,
    )
    return chosen(found.solved, found, known)._replace(solved=found.solved)
