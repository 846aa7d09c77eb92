"""The DC optimal power flow against HiGHS."""

import json

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.makeBdc import makeBdc

import pfjax as pf
from pfjax.market import Constraint, CostTerm, OptimalFlowStatus
from tests.pypower_case import pypower_case

GRID = pf.load("case30")


def solve(grid):
    return pf.optimal_power_flow(grid, dc=True, price_parts=True)


def scenario(seed):
    random, count = np.random.default_rng(seed), len(GRID.branches)
    linear = np.outer(random.uniform(500, 5000, len(GRID.generators)), [0, 1, 0])
    return (
        GRID.replace(costs=GRID.costs.replace(coefficients=linear))
        .with_loads(p=GRID.loads.p * random.uniform(0.5, 1.6, len(GRID.loads)))
        .with_shunts(g=0.02)
        .with_branches(
            tap=random.uniform(0.95, 1.05, count),
            shift=random.normal(0, 0.005, count),
            angle_max=random.uniform(0.03, 0.3, count),
            closed=np.arange(count) != random.integers(0, 9),
        )
    )


def by_highs(grid):
    case, lines, units = pypower_case(grid), grid.branches, grid.generators
    b_bus, b_flow, pushed, shifted = makeBdc(100, case["bus"], case["branch"])
    size, on = len(grid.buses), np.asarray(lines.closed)
    across = np.eye(size)[lines.from_bus] - np.eye(size)[lines.to_bus]
    limited = np.vstack([b_flow.toarray(), -b_flow.toarray(), across[on]])
    return scipy.optimize.linprog(
        np.r_[np.zeros(size), grid.costs.coefficients[:, 1]],
        np.pad(limited, [(0, 0), (0, len(units))]),
        np.r_[lines.rating - shifted, lines.rating + shifted, np.asarray(lines.angle_max)[on]],
        np.c_[-b_bus.toarray(), np.eye(size)[:, units.bus]],
        case["bus"][:, [2, 4]].sum(axis=1) / 100 + pushed,
        bounds=[(0, 0), *[(None, None)] * (size - 1), *np.c_[units.p_min, units.p_max]],
    )


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1))
def test_cost_prices_and_infeasibility_agree_with_highs(seed):
    grid = scenario(seed)
    solution, expected = solve(grid), by_highs(grid)
    if not expected.success:
        assert solution.status == OptimalFlowStatus.INFEASIBLE and "Not met" in repr(solution)
        return
    np.testing.assert_allclose(solution.objective, expected.fun, rtol=1e-7)
    np.testing.assert_allclose(solution.generator_p, expected.x[len(grid.buses) :], atol=1e-5)
    np.testing.assert_allclose(solution.price, expected.eqlin.marginals, rtol=1e-4, atol=0.01)
    parts = solution.price_parts
    np.testing.assert_allclose(parts.energy + parts.congestion, solution.price, atol=1e-3)
    tighter = solve(grid.with_branches(rating=0.95 * np.asarray(grid.branches.rating)))
    assert not tighter.objective < solution.objective * (1 - 1e-7)


def test_the_command_finds_equal_marginal_costs_without_congestion(run_pfjax):
    _, linear, quadratic = np.asarray(GRID.costs.coefficients).T
    price = (GRID.loads.p.sum() + np.sum(linear / (2 * quadratic))) / np.sum(1 / (2 * quadratic))
    status, output, _ = run_pfjax("opf", "case30", "--dc", "--json")
    assert status == 0
    prices = [bus["price_per_mwh"] for bus in json.loads(output)["buses"]]
    assert prices == pytest.approx([float(price) / 100] * 30, rel=1e-6)
    assert "at every bus" in run_pfjax("opf", "case30", "--dc")[1]


@pytest.mark.slow
def test_gradients_reach_what_a_user_s_term_closes_over():
    def cost(weight, floor):
        extras = [
            CostTerm(lambda at: weight * at.generator_p**2, generators=np.arange(6)[:, None]),
            Constraint(lambda at: at.generator_p, generators=[[0], [1]], lower=floor),
        ]
        return pf.optimal_power_flow(free, dc=True, objective="none", extras=extras).objective

    free = GRID.with_branches(rating=np.inf)
    by_weight, by_floor = jax.jit(jax.grad(cost, (0, 1)))(3.0, np.array([0.7, 0.1]))
    share = (GRID.loads.p.sum() - 0.7) / 5  # of each of the other units
    np.testing.assert_allclose(by_weight, 0.7**2 + 5 * share**2, rtol=1e-6)
    np.testing.assert_allclose(by_floor, [6 * (0.7 - share), 0], atol=1e-5)
