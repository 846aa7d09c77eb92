import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import pfjax as pf
from pfjax.security import dc_addition, dc_outage


def test_outages_equal_solving_afresh(awkward_grid, refactored_outages):
    va, flow, dead = refactored_outages
    found = jax.jit(jax.vmap(lambda branch: dc_outage(awkward_grid, branch)))(np.arange(21))
    found, split = jax.tree.map(np.asarray, found), dead > 1
    assert np.flatnonzero(found.changes_islands).tolist() == np.flatnonzero(split).tolist() == [11]
    assert np.isnan(found.flow[[11, 20]]).all()  # the last is no branch
    np.testing.assert_allclose(found.va[:20][~split], va[~split], atol=1e-7)
    np.testing.assert_allclose(found.flow[:20][~split], flow[~split], atol=1e-7)


def test_adding_a_line_undoes_its_outage(awkward_grid, refactored_outages):
    va, flow, _ = refactored_outages
    lines = awkward_grid.branches
    grid = awkward_grid.with_branches(closed=lines.closed & (np.arange(20) != 5))
    found = dc_addition(grid, lines.from_bus[5], lines.to_bus[5], lines.x[5])
    np.testing.assert_allclose(found.va, va[13], atol=1e-7)  # 13 is open in any case
    np.testing.assert_allclose(
        found.flow, [*flow[13] * grid.branches.closed, flow[13, 5]], atol=1e-7
    )
    to_dead_bus = dc_addition(grid, 6, 7, lines.x[13])
    assert to_dead_bus.changes_islands and np.isnan(to_dead_bus.va).all()


@pytest.mark.slow
def test_gradients_pass_over_members_that_change_islands():
    grid = pf.load("case14").with_branches(closed=np.arange(20) != 13)

    @jax.jit
    def total(x):
        changed = grid.with_branches(x=x, closed=grid.branches.closed & (np.arange(20) != 18))
        out = jax.vmap(lambda k: dc_outage(changed, k).flow)(jnp.array([2, 11]))
        added = jax.vmap(lambda bus: dc_addition(changed, 0, bus, x[3]).flow)(jnp.array([7, 12]))
        return jnp.nansum(out**2) + jnp.nansum(added**2)

    check_grads(total, (grid.branches.x,), order=1, eps=1e-6, modes=["rev"])


def test_a_branch_that_is_not_there_is_refused(awkward_grid):
    with pytest.raises(pf.CaseError, match="branch holds 20, but the positions run from 0 to 19"):
        dc_outage(awkward_grid, 20)
