import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from pypower.api import makeLODF, makePTDF

import pfjax as pf
from pfjax.network.dc import dc_network
from pfjax.security import bridges, lodf, ptdf
from tests.pypower_case import pypower_case


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::PendingDeprecationWarning")
def test_case300_equals_pypower():
    grid = pf.load("case300")
    case, slack = pypower_case(grid), np.flatnonzero(grid.buses.kind == 3)[0]
    expected = makePTDF(case["baseMVA"], case["bus"], case["branch"], int(slack))
    np.testing.assert_allclose(ptdf(grid), expected, atol=1e-10)
    factors, splits = np.asarray(lodf(grid)), np.asarray(bridges(grid))
    assert np.isnan(factors[:, splits]).all()
    expected = makeLODF(case["branch"], expected)
    np.testing.assert_allclose(factors[:, ~splits], expected[:, ~splits], atol=1e-8)


@pytest.mark.parametrize("weights", [np.zeros(14), np.arange(14.0)])
def test_rows_and_columns_are_the_response_to_a_transfer(awkward_grid, weights):
    live = np.arange(14) != 7
    transfers = np.eye(14) - weights * live / max(weights @ live, 1)
    network = dc_network(awkward_grid)
    expected = np.transpose([network.response(each).flow for each in transfers]) * live
    np.testing.assert_allclose(ptdf(awkward_grid, slack_weights=weights), expected, atol=1e-7)
    rows = [17, 1, 13, 8]
    found = ptdf(awkward_grid, branches=rows, slack_weights=weights)
    np.testing.assert_allclose(found, expected[rows], atol=1e-7)


@pytest.mark.slow
def test_batches_and_gradients_with_a_bridge():
    grid = pf.load("case14")

    @jax.jit
    def total(x):
        changed = grid.with_branches(x=x)
        shifts = jnp.sum(ptdf(changed, branches=[3, 13]) ** 2 + ptdf(changed, buses=[4])[:14, 0])
        return shifts + jnp.nansum(lodf(changed, branches=[1, 4], outages=[0, 13]) ** 2)

    check_grads(total, (grid.branches.x,), order=1, eps=1e-6, modes=["rev"])
    batch = grid.branches.x + np.array([[0.0], [0.1]])
    np.testing.assert_allclose(jax.vmap(total)(batch), [total(x) for x in batch])


def test_bad_weights_are_refused(awkward_grid):
    with pytest.raises(pf.CaseError, match="14 numbers"):
        ptdf(awkward_grid, slack_weights=[1.0])
