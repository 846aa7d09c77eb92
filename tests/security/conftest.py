import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax.network.dc import dc_network, injections


@pytest.fixture(scope="session")
def awkward_grid():
    """case14 with ratings, a shifter, open lines, a dead bus, a spur and a loop of ties."""
    grid, row = pf.load("case14"), np.arange(20)
    return grid.with_branches(
        tie=np.isin(row, [0, 1, 4, 17]),
        closed=~np.isin(row, [13, 18]),
        shift=0.05 * (row == 8),
        rating=np.where(row % 5 == 4, np.inf, np.where(row < 7, 2.0, 0.5)),
    )


@pytest.fixture(scope="session")
def refactored_outages(awkward_grid):
    """The angles, flows and dead buses' count after each outage of that grid, solved afresh."""

    def solve(closed):
        grid = awkward_grid.with_branches(closed=closed)
        network = dc_network(grid)
        return *network.solve(injections(grid)), (~network.energised).sum()

    each = np.asarray(awkward_grid.branches.closed) & ~np.eye(20, dtype=bool)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(solve))(each))
