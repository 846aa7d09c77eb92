"""The choice among the methods, for the grid as it is or with one element out."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from pfjax.backend.compiling import jit
from pfjax.grid.equipment import first_rows, without_branches
from pfjax.grid.model import Grid
from pfjax.market.transfer.ac import on_ac_network
from pfjax.market.transfer.by_program import with_best_redispatch
from pfjax.market.transfer.by_rule import with_redispatch_by_rule
from pfjax.market.transfer.fixed import with_fixed_dispatch
from pfjax.market.transfer.limit import Outcome
from pfjax.market.transfer.request import Transfer, TransferMethod
from pfjax.numerics.tracing import unfolded

INTACT = -1  # in place of an outage

_METHODS = {
    TransferMethod.ATC1: with_fixed_dispatch,
    TransferMethod.ATC2: with_redispatch_by_rule,
    TransferMethod.ATC2_LP: with_best_redispatch,
    TransferMethod.AC: on_ac_network,
}


@jit
def find_limit(grid: Grid, transfer: Transfer, outage: Int[Array, ""]) -> Outcome:
    """The limit of the transfer without this branch, and the rest of its element."""
    grid, transfer = unfolded((grid, transfer))
    element = jnp.asarray(first_rows(grid.branches))
    changed = without_branches(grid, (element == element[outage]) & (outage != INTACT))
    changed = changed.with_branches(rating=transfer.rating(grid, outage != INTACT))
    return _METHODS[transfer.method](changed, transfer)
