import jax
import numpy as np
import pytest
import scipy.sparse.csgraph

import pfjax as pf
from pfjax.sparse.ordering import adjacency


def by_removing_each(grid, closed):
    def islands(kept):
        graph = adjacency(grid.branches.from_bus[kept], grid.branches.to_bus[kept], len(grid.buses))
        return scipy.sparse.csgraph.connected_components(graph)[0]

    return np.array(
        [islands(closed & kept) for kept in ~np.eye(len(closed), dtype=bool)]
    ) > islands(closed)


@pytest.mark.parametrize("name", ["case57", pytest.param("case300", marks=pytest.mark.slow)])
def test_bridges_are_the_branches_whose_removal_adds_an_island(name):
    grid = pf.load(name)
    closed = np.random.default_rng(0).random((6, len(grid.branches))) < np.c_[1:0:6j]
    found = jax.jit(jax.vmap(lambda c: pf.security.bridges(grid.with_branches(closed=c))))(closed)
    np.testing.assert_array_equal(found, [by_removing_each(grid, each) for each in closed])
