import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import pfjax as pf
from pfjax.network.dc import dc_network, injections
from pfjax.security import DCConvention, ScreeningStatus, dc_outage, dc_screening
from tests.network_examples import Example


def test_the_five_bus_example():
    example, convention = Example("dc_outages"), DCConvention.TEXTBOOK
    grid = example.grid().with_branches(rating=example.inputs["capacity"])
    va, flow = dc_network(grid, convention).solve(injections(grid, convention))
    found = dc_screening(grid, convention=convention)
    example.check(theta=va, P=flow, PI=found.base_index, delta_PI=found.index_change)
    example.check(ranking=np.asarray(found.ranking)[:3])
    example.check(islanding=np.flatnonzero(np.asarray(found.status) == ScreeningStatus.ISLANDED))
    example.check(flows=[dc_outage(grid, k, convention=convention).flow for k in range(5)])
    assert "Without 1 (1-2): index +7.1755, up to 246.2% on 2 (1-3)" in found.summary()
    table = found.tables()["outages"]
    assert table.index.tolist() == [1, 3, 2, 4, 5] and table.worst_row[1] == 2
    assert table.status.tolist() == ["overloaded"] * 2 + ["secure"] + ["islanded"] * 2


def test_equals_solving_each_outage_afresh(awkward_grid, refactored_outages):
    _, flow, dead = refactored_outages
    weights = np.linspace(1, 2, 20)
    found = jax.tree.map(np.asarray, dc_screening(awkward_grid, weights=weights))
    loading, solved = np.abs(flow) / np.asarray(awkward_grid.branches.rating), dead == 1
    index = loading**2 @ weights
    np.testing.assert_array_equal(found.converged, solved)
    np.testing.assert_allclose(found.index_change[solved], (index - index[13])[solved], atol=1e-6)
    np.testing.assert_allclose(found.worst_loading[solved], loading.max(axis=1)[solved], atol=1e-7)
    worst = loading[np.arange(20), found.worst_branch]
    np.testing.assert_allclose(worst[solved], found.worst_loading[solved], atol=1e-7)
    np.testing.assert_array_equal(found.overloads[solved], (loading > 1).sum(axis=1)[solved])
    assert set(found.status) == {0, 1, 2}


def test_the_early_stop_counts_secure_outages_in_a_row(awkward_grid):
    full = dc_screening(awkward_grid)
    secure, overloaded, islanded = (list(full.status).index(status) for status in range(3))
    order = [secure, overloaded, secure, islanded, secure] + [overloaded] * 14 + [islanded]
    found = dc_screening(awkward_grid, outages=order, stop_after=2)
    assert found.status.tolist() == [0, 1, 0, 2, 0] + [ScreeningStatus.UNCHECKED] * 14 + [2]
    ranked = dc_screening(awkward_grid, stop_after=1)
    assert ranked.branch.tolist() == full.ranking.tolist()
    assert ranked.status.tolist().count(ScreeningStatus.SECURE) == 1


@pytest.mark.slow
def test_batches_and_gradients_with_a_bridge():
    grid = pf.load("case14").with_branches(rating=np.r_[np.inf, np.ones(19)])

    @jax.jit
    def total(x, p, rating):
        found = dc_screening(grid.with_branches(x=x, rating=rating).with_loads(p=p))
        return jnp.nansum(found.index_change + found.worst_loading) + found.base_index

    x, p, rating = grid.branches.x, grid.loads.p, grid.branches.rating
    check_grads(total, (x, p, rating), order=1, eps=1e-6, modes=["rev"])
    batch = x + np.array([[0.0], [0.1]])
    together = jax.vmap(total, (0, None, None))(batch, p, rating)
    np.testing.assert_allclose(together, [total(each, p, rating) for each in batch])


@pytest.mark.slow
def test_an_outage_that_leaves_reactances_cancelling_is_singular():
    grid = pf.Grid(
        pf.Buses(id=[1, 2], kind=[3, 1]),
        pf.Branches(from_bus=[0, 0, 0], to_bus=1, x=[0.1, -0.1, 0.3]),
        pf.Generators(bus=[0]),
        pf.Loads(bus=[1], p=1.0),
    )
    found = dc_screening(grid)
    assert found.status.tolist() == [0, 0, ScreeningStatus.SINGULAR]
    assert "No branch with a rating" in found.summary()
    assert dc_screening(grid, outages=[]).tables()["outages"].empty


@pytest.mark.parametrize("options", [{"stop_after": 0}, {"weights": [1, 2]}, {"outages": [20]}])
def test_bad_options_are_refused(awkward_grid, options):
    with pytest.raises(pf.CaseError, match=next(iter(options))):
        dc_screening(awkward_grid, **options)
