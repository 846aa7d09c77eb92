"""The AC power flow of a state, at the dispatch and shedding that the DC model chose."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pfjax.grid.elements import BusKind
from pfjax.grid.equipment import without_branches
from pfjax.grid.islands import island_references
from pfjax.grid.model import Grid
from pfjax.powerflow.solve import power_flow
from pfjax.stochastic.reliability.transmission import Conditions, Dispatch, Transmission, net_load

_MARGIN = 1e-6


def violations(
    transmission: Transmission,
    grid: Grid,
    available: Array,
    capacity: Array,
    factors: Array,
    state: Conditions,
    answer: Dispatch,
) -> dict[str, Array]:
    """What goes wrong, with units within their reactive limits and sharing the losses."""
    units, loads, size = grid.generators, grid.loads, len(grid.buses)
    used = answer.generation / jnp.where(state.supply > 0, state.supply, 1)
    served = 1 - answer.shed / jnp.where(state.demand > 0, state.demand, 1)
    exports = net_load(grid, loads.in_service * factors * loads.p) < 0
    scale = factors * jnp.where(exports, used, served)[loads.bus]

    # Each island's slack is its bus with the most capacity that can hold a voltage.
    island = island_references(transmission.grid.with_branches(closed=state.closed))
    own = jnp.zeros(size).at[units.bus].add(capacity * jnp.where(units.holds_voltage, 1, 1e-9))
    largest = (own > 0) & (own == jax.ops.segment_max(own, island, size)[island])
    slack = jax.ops.segment_min(jnp.where(largest, jnp.arange(size), size), island, size)[island]
    kind = jnp.where(grid.buses.kind == BusKind.SLACK, BusKind.PV, grid.buses.kind)
    kind = jnp.where(slack == jnp.arange(size), BusKind.SLACK, kind)

    case = without_branches(grid.with_buses(kind=kind), grid.branches.closed & ~state.closed)
    case = case.with_loads(p=scale * loads.p, q=scale * loads.q).with_generators(
        p=capacity * used[units.bus],
        in_service=units.in_service & (available > 0),
        participation=capacity * jnp.where(units.dispatchable, 1, 1e-9),
    )
    solution = power_flow(case, start="flat", q_limits=True, distributed_slack=True)
    outside = jnp.maximum(grid.buses.vm_min - solution.vm, solution.vm - grid.buses.vm_max)
    found = {
        "ac_unsolved": ~solution.converged,
        "ac_voltage": solution.converged & jnp.any(solution.energised & (outside > _MARGIN)),
        "ac_overload": solution.converged & jnp.any(solution.loading > 1 + _MARGIN),
    }
    return found | {"ac_violation": jnp.any(jnp.stack(list(found.values())))}
