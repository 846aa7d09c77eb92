"""Congestion management."""

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax.market import Bids, Contracts, manage_congestion
from tests.market.book import CASE, example

KNOWN = example("example2_congestion")
GRID = pf.load(CASE).with_generators(p_min=0.0)
SCHEDULE = np.array(KNOWN["inputs"]["pg0_mw"]) / 100
BIDS = Bids([15, 20], [5, 8], load_cut_per_mwh=[np.inf, 30, np.inf], max_load_cut=2.0)
CONTRACT = Contracts(generator=[0], load=2, p=3.0, price_per_mwh=50)


def manage(limits_mw, grid=GRID, bids=BIDS, contracts=CONTRACT, schedule=SCHEDULE):
    grid = grid.with_branches(rating=[limits_mw.get(str(n), np.inf) / 100 for n in range(1, 6)])
    return manage_congestion(
        grid, bids, contracts=contracts, schedule=schedule, flow_limit="active"
    )


@pytest.mark.parametrize("name", KNOWN["cases"])
def test_the_book_s_example(name):
    case = KNOWN["cases"][name]
    result, expected = manage(case["limits_mw_by_branch_number"]), case["recomputed"]
    if name in ("case1", "case2"):
        np.testing.assert_allclose(result.cost, case["printed"]["cost"], atol=0.5)
    np.testing.assert_allclose(result.cost, expected["cost"], atol=0.01)
    np.testing.assert_allclose(100 * result.flow.generator_p, expected["pg_mw"], atol=0.05)
    np.testing.assert_allclose(100 * result.load_cut, [0, *expected["load_cut_mw"], 0], atol=0.05)
    np.testing.assert_allclose(100 * result.contract_cut, expected["contract_cut_mw"], atol=0.05)


def test_a_schedule_within_the_limits_is_left_alone():
    result = manage({}, GRID.with_buses(vm_min=0.8))
    assert result.converged and abs(result.cost) < 1e-3
    assert "needs no change" in repr(result)


def test_the_result_explains_itself():
    result = manage({"4": 250})
    assert "Contract cuts 50.000 MW" in repr(result) and "rating of branch 4" in repr(result)
    assert result.tables()["generators"].loc[1, "decrease_mw"] == pytest.approx(200)
    assert len(pf.plot(result).axes[0].patches) == 3


def test_too_few_offers_are_reported():
    result = manage({"4": 250}, contracts=CONTRACT.replace(price_per_mwh=np.inf))
    assert not result.converged and np.isnan(result.increase).all() and "Not met" in repr(result)


@pytest.mark.slow
def test_a_dc_redispatch_and_its_gradient_have_their_closed_form():
    def cost(rating, price):
        grid = GRID.with_branches(rating=GRID.branches.rating.at[:3].set(9).at[3].set(rating))
        result = manage_congestion(grid, Bids(price, 5.0), dc=True)
        return result.cost, result

    run = jax.jit(jax.vmap(jax.grad(cost, (0, 1), has_aux=True), (0, None)))
    (by_rating, by_price), result = run(np.array([4.0, 6.0]), 20.0)
    np.testing.assert_allclose(result.schedule, [[5, 2.3]] * 2)
    np.testing.assert_allclose(result.cost, [2500, 0], atol=1e-3)
    np.testing.assert_allclose([by_rating, by_price], [[-2500, 0], [100, 0]], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bids": Bids([1, 2, 3], 1)}, "there are 2 generators"),
        ({"bids": Bids(5, -6)}, "is -1.0 in row 1"),
        ({"bids": Bids(5, 5, np.nan)}, "load_cut_per_mwh is nan"),
        ({"contracts": CONTRACT.replace(load=3)}, "positions run from 0 to 2"),
        ({"contracts": CONTRACT.replace(p=300)}, "generator 1 come to 300 pu"),
        ({"schedule": [1, 2, 3]}, "there are 2 rows"),
    ],
)
def test_bad_offers_are_refused(change, message):
    with pytest.raises(pf.CaseError, match=message):
        manage({}, **change)
