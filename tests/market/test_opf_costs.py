"""Awkward cost curves and users' own terms, on two buses where the answer has a closed form."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pf
from pfjax.market import Bids, CostTerm, OptimalFlowStatus, manage_congestion

GRID = pf.Grid(
    buses=pf.Buses(id=[1, 2], kind=[3, 2]),
    branches=pf.Branches(from_bus=[0, 0], to_bus=[1, 1], x=0.1),
    generators=pf.Generators(bus=[0, 1], p_max=2.0),
    loads=pf.Loads(bus=[1], p=1.0),
    costs=pf.Costs(coefficients=[[0, 1000], [0, 4000]]),
)


def offer(*prices_per_mwh):
    """The first unit's segments are 50, 100 and 10 MW wide. The second asks 40 $/MWh."""
    cost = np.cumsum([0, *np.multiply(prices_per_mwh, [50, 100, 10])])
    points = {"point_output": [[0, 0.5, 1.5, 1.6]] * 2, "point_cost": [cost] * 2}
    return pf.Costs(points=[4, 0], coefficients=[[0, 4000]] * 2, **points)


def test_a_steep_segment_hides_no_dent():
    dented = offer(30, 22, 10_000)
    with pytest.raises(pf.CaseError, match="linear cost of generator 1 is not convex"):
        pf.optimal_power_flow(GRID.replace(costs=dented), dc=True)
    with pytest.raises(pf.CaseError, match="reactive cost of generator 1 is not convex"):
        pf.optimal_power_flow(GRID.replace(reactive_costs=dented))
    traced = jax.jit(lambda grid: pf.optimal_power_flow(grid, dc=True).status)
    assert traced(GRID.replace(costs=dented)) == OptimalFlowStatus.STALLED
    with pytest.warns(pf.CaseWarning, match="falls a little"):
        best = pf.optimal_power_flow(GRID.replace(costs=offer(30, 29.99, 10_000)), dc=True)
    assert best.generation_cost == pytest.approx(1500 + 50 * 29.99, abs=1e-3)


@pytest.mark.parametrize("last", [1e2, 1e4, 1e6])
def test_a_steep_segment_blurs_neither_cost_nor_price(last):
    best = pf.optimal_power_flow(GRID.replace(costs=offer(22, 30, last)), dc=True)
    assert best.objective == pytest.approx(50 * 22 + 50 * 30, abs=0.05)
    np.testing.assert_allclose(best.price_per_mwh, 30, atol=1e-3)
    assert "beyond" not in str(best)


def test_an_output_beyond_the_last_point_is_told():
    best = pf.optimal_power_flow(GRID.replace(costs=offer(10, 20, 30)).with_loads(p=1.8), dc=True)
    assert best.objective == pytest.approx(500 + 2000 + 900)
    assert "Generator 1 runs beyond the points" in str(best)


def test_a_polynomial_warns_only_of_a_dent_within_the_limits():
    """The marginal cost falls up to 0.5 pu, and is huge at the limit."""
    grid = GRID.replace(costs=pf.Costs(coefficients=[[0, 1e5, -3e3, 2e3], [0, 4000, 0, 0]]))
    with pytest.warns(pf.CaseWarning, match="marginal cost of generator 1 falls"):
        pf.optimal_power_flow(grid.with_generators(p_max=100.0), dc=True)
    with warnings.catch_warnings(action="error"):
        assert pf.optimal_power_flow(grid.with_generators(p_min=[0.5, 0]), dc=True).converged


@pytest.mark.slow
def test_traced_bids_that_pay_for_nothing_give_no_answer():
    def cost(decrease):
        return manage_congestion(GRID, Bids(10, decrease), schedule=[1, 0], dc=True).cost

    np.testing.assert_allclose(jax.vmap(cost)(np.array([-5, -20.0])), [0, np.nan], atol=1e-3)


def soft_limit(weight):
    """The first line's flow is (1000 / weight)^½ above 0.2 pu at the optimum."""
    term = CostTerm(
        lambda at, rating: 2 * weight * jnp.maximum(at.p_from - rating, 0) ** 3,
        branches=[[0], [1]],
        parameters=np.array([0.2, np.inf]),
    )
    return pf.optimal_power_flow(GRID, dc=True, extras=term)


def test_a_fresh_function_compiles_nothing_and_is_not_stale(caplog):
    soft_limit(1e5)
    with jax.log_compiles():
        best = soft_limit(4e5)
    assert "Compiling" not in caplog.text
    assert best.p_from[0] == pytest.approx(0.25, abs=1e-6)


def test_two_derivatives_with_an_infinite_parameter():
    def both(weight):
        best = soft_limit(weight)
        return jnp.stack([best.p_from[0], best.objective])

    def slopes(weight):
        return (jax.jacrev(both)(weight),) * 2

    second, first = jax.jit(jax.jacfwd(slopes, has_aux=True))(1e5)
    np.testing.assert_allclose(first, [-0.05e-5, 2e-3], rtol=1e-4)
    np.testing.assert_allclose(second, [0.075e-10, -3e-8], rtol=1e-4)


def test_a_violation_has_no_derivative():
    def shortage(p):
        return pf.optimal_power_flow(GRID.with_loads(p=p), dc=True).violation.p_balance.sum()

    with pytest.raises(NotImplementedError, match="derivative"):
        jax.eval_shape(jax.grad(shortage), 5.0)
