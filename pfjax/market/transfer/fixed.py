"""ATC1: the transfer that fits with every other injection as it is."""

from pfjax.grid.model import Grid
from pfjax.market.transfer.limit import Outcome
from pfjax.market.transfer.request import Transfer
from pfjax.market.transfer.state import Path


def with_fixed_dispatch(grid: Grid, transfer: Transfer) -> Outcome:
    """Two sparse solves, one for the flows and one for the transfer's factors."""
    path = Path.of(grid, transfer).excusing()
    limit = path.vetoed(path.fixed_limit())
    flow = path.state.flow + limit.applied * path.factor
    return path.outcome(limit, flow, grid, margins=path.margins())
