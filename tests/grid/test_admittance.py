import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from pypower.api import makeYbus

import pfjax as pf
from pfjax.grid.admittance import admittance_matrix
from tests.pypower_case import pypower_case


@pytest.mark.parametrize("name", ["case89pegase", "case300"])
def test_equals_pypower(name):
    grid = pf.load(name)
    grid = grid.with_branches(closed=np.arange(len(grid.branches)) != 20)
    case = pypower_case(grid)
    expected = makeYbus(case["baseMVA"], case["bus"], case["branch"])[0].toarray()
    np.testing.assert_allclose(admittance_matrix(grid).todense(), expected, atol=1e-9)


def test_rows_sum_to_zero_without_shunts_or_ratios():
    grid = pf.load("case14").with_branches(b=0, tap=1).with_shunts(in_service=False)
    np.testing.assert_allclose(admittance_matrix(grid).todense().sum(axis=1), 0, atol=1e-12)


@pytest.mark.slow
def test_batches_and_gradients():
    grid = pf.load("case14")

    def entries(x):
        return admittance_matrix(grid.with_branches(x=x)).data

    batch = grid.branches.x * np.array([[1.0], [1.3]])
    np.testing.assert_allclose(jax.vmap(entries)(batch), [entries(x) for x in batch])
    check_grads(jax.jit(entries), (grid.branches.x,), order=1, eps=1e-6)


def test_a_tie_is_refused_with_a_remedy_that_works():
    grid = pf.load("case14")
    grid = grid.with_branches(tie=np.arange(20) == 13, x=grid.branches.x.at[13].set(0))
    with pytest.raises(pf.CaseError, match=r"branch 14 \(7-8\) is a tie"):
        admittance_matrix(grid)
    grid = grid.with_branches(x=grid.branches.x + 1e-6 * grid.branches.tie, tie=False)
    assert complex(admittance_matrix(grid).todense()[6, 7]) == pytest.approx(1e6j)
