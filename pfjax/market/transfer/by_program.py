"""ATC2 exactly: a linear programme in the changes of angle and the size of the transfer."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.grid.model import Grid
from pfjax.market.transfer.limit import TOLERANCE, Limit, Outcome, TransferStatus
from pfjax.market.transfer.request import Transfer
from pfjax.market.transfer.state import Path
from pfjax.numerics.optimisation.interior_point import interior_point
from pfjax.numerics.optimisation.program import Program, ProgramBuilder, Terms
from pfjax.numerics.optimisation.search import ProgramStatus

_TIE_REACTANCE = 1e-9  # decides how a loop of ties shares its flow
_TIGHT = 1e-9  # the cost is the answer here, and not a large sum


def with_best_redispatch(grid: Grid, transfer: Transfer) -> Outcome:
    """Maximise the transfer while the buses away from its source redispatch, with no net change.

    The redispatch may clear overloads and a shortage that are there before. No load is shed.
    """
    path = Path.of(grid, transfer).excusing()
    state, capacity = path.state, path.capacity()
    unlimited = path.fixed_limit().status == TransferStatus.UNLIMITED
    program = _program(grid, path, jnp.where(unlimited, 0, jnp.maximum(capacity.transfer, 0)))
    optimum = interior_point(program, tol=_TIGHT)
    prices = jnp.abs(optimum.multipliers.limits[0][:, 0])
    ties = np.flatnonzero(grid.branches.tie)
    prices = prices.at[ties].set(jnp.abs(optimum.multipliers.variables[len(grid.buses) + 1 :, 0]))

    best = Limit.of(
        -optimum.cost, TransferStatus.BRANCH, jnp.argmax(prices * state.rating.clip(max=1e9))
    )
    best = best.unless(unlimited | (best.transfer > capacity.transfer - 10 * TOLERANCE), *capacity)
    best = best.unless(optimum.status == ProgramStatus.UNBOUNDED, jnp.inf, TransferStatus.UNLIMITED)
    unfit = (optimum.status == ProgramStatus.INFEASIBLE) | (capacity.transfer < -TOLERANCE)
    best = best.unless(
        unfit | (optimum.status == ProgramStatus.STALLED), jnp.nan, TransferStatus.FAILED
    )
    limit = path.vetoed(best, insecure=unfit)

    supplied = program.split(program.evaluate(optimum.x)[1]).sums[: len(grid.buses), 0]
    redispatch = jnp.where(path.island & (limit.status <= TransferStatus.CAPACITY), supplied, 0)
    flow = state.flow + limit.applied * path.factor + state.response(redispatch)
    return path.outcome(limit, flow, grid, redispatch=redispatch)


def _program(grid: Grid, path: Path, most: Array) -> Program:
    """A bus's variable is its change of angle, and its sum is its change of generation."""
    state, branches, size = path.state, grid.branches, len(grid.buses)
    network, builder = state.network, ProgramBuilder(1)
    free = jnp.where(path.island & (network.references != jnp.arange(size)), jnp.inf, 0)
    room = jnp.where(path.transfer.source > 0, 0, jnp.stack([-state.down, state.up]))
    # A short reference that is below its minimum too can only be brought to its maximum.
    room = room.at[0].min(room[1])
    room = jnp.where(path.island, room, jnp.array([[-jnp.inf], [jnp.inf]]))[..., None]
    bus = builder.add_nodes(
        size, lower=-free[:, None], upper=free[:, None], sum_lower=room[0], sum_upper=room[1]
    )
    amount = builder.add_nodes(1, lower=0, upper=most)

    ends = np.column_stack([branches.from_bus, branches.to_bus])
    bounds = jnp.stack([-state.rating - state.flow, state.rating - state.flow])[..., None]
    lines = jnp.where(branches.tie[:, None], jnp.array([-jnp.inf, jnp.inf])[:, None, None], bounds)
    builder.add_elements(_line, ends, network.susceptance, lower=lines[0], upper=lines[1])
    builder.add_elements(_gain, amount)
    carriers = np.column_stack([bus, np.full(size, amount[0])])
    builder.add_elements(_transferred, carriers, path.transfer.direction)
    if branches.tie.any():
        ties = np.flatnonzero(branches.tie)
        live = (network.live & path.island[branches.from_bus])[ties, None]
        lower, upper = jnp.where(live, bounds[:, ties], 0)
        gap = jnp.where(live, 0, jnp.inf)
        own = builder.add_nodes(
            len(ties),
            lower=lower,
            upper=upper,
            sum_lower=-gap,
            sum_upper=gap,
            after=dict(enumerate(ends[ties])),
        )
        stiffness = jax.lax.stop_gradient(network.susceptance[ties])
        builder.add_elements(_tie, np.column_stack([ends[ties], own]), stiffness)
    return builder.build()


def _line(x: Array, susceptance: Array) -> Terms:
    flow = susceptance * (x[0] - x[1])
    return Terms(sums=jnp.stack([flow, -flow]), limits=flow)


def _gain(x: Array, _: None) -> Terms:
    return Terms(cost=-x[0, 0])


def _transferred(x: Array, share: Array) -> Terms:
    return Terms(sums=jnp.stack([-share * x[1], jnp.zeros(1)]))


def _tie(x: Array, stiffness: Array) -> Terms:
    return Terms(sums=jnp.stack([x[2], -x[2], stiffness * (x[0] - x[1] - _TIE_REACTANCE * x[2])]))
