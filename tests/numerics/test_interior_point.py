"""The interior point on problems that have nothing to do with power systems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from pfjax.optimize import ProgramBuilder, ProgramStatus, Terms, interior_point

# A transport problem: a node for each route, and one for each source and sink.
SOURCES, SINKS = 2, 3
ROUTES = np.array([(i, SOURCES + j) for i in range(SOURCES) for j in range(SINKS)])
PRICE = np.array([4.0, 6.0, 9.0, 5.0, 3.0, 7.5])
SUPPLY, DEMAND = np.array([5.0, 4.0]), np.array([2.0, 3.0, 2.5])


def route(x, price):
    amount = x[0, 0]
    return Terms(cost=price * amount, sums=[0, amount, amount])


def transport(price, supply, demand, least=0.0):
    return _transport(price, supply, demand, least)


@jax.jit
def _transport(price, supply, demand, least):
    builder = ProgramBuilder(width=1)
    routes = builder.add_nodes(len(ROUTES), lower=least)
    places = builder.add_nodes(
        SOURCES + SINKS,
        lower=0,
        upper=0,
        sum_lower=jnp.concatenate([jnp.full(SOURCES, -np.inf), demand])[:, None],
        sum_upper=jnp.concatenate([supply, demand])[:, None],
    )
    builder.add_elements(route, np.column_stack([routes, places[ROUTES]]), price)
    return interior_point(builder.build())


def highs(price, supply, demand):
    touches = (ROUTES[None] == np.arange(SOURCES + SINKS)[:, None, None]).any(axis=-1)
    return scipy.optimize.linprog(price, touches[:SOURCES], supply, touches[SOURCES:], demand)


def test_a_linear_program_agrees_with_highs():
    found, expected = transport(PRICE, SUPPLY, DEMAND), highs(PRICE, SUPPLY, DEMAND)
    assert found.converged
    np.testing.assert_allclose(found.cost, expected.fun, rtol=1e-8)
    np.testing.assert_allclose(found.x[:6, 0], expected.x, atol=1e-7)
    marginals = np.concatenate([expected.ineqlin.marginals, expected.eqlin.marginals])
    np.testing.assert_allclose(-found.multipliers.sums[6:, 0], marginals, atol=1e-6)
    np.testing.assert_array_equal(found.binding.variables[:6, 0], -1 * (expected.x == 0))


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-4, 1.0, 1e5]))
def test_random_linear_programs_agree_with_highs(seed, scale):
    random = np.random.default_rng(seed)
    # Whole numbers make ties, and so degenerate optima.
    problem = random.integers(0, 5, 6) * scale, *(random.integers(0, 6, n) * 1.0 for n in (2, 3))
    found, expected = transport(*problem), highs(*problem)
    if expected.success:
        assert found.converged
        np.testing.assert_allclose(found.cost, expected.fun, atol=1e-6 * scale)
    else:
        assert found.status == ProgramStatus.INFEASIBLE
        shortage = problem[2].sum() - problem[1].sum()
        np.testing.assert_allclose(np.abs(found.violation.flat()).sum(), shortage, rtol=1e-5)


def test_an_unbounded_program_says_so():
    found = transport(PRICE, SUPPLY, DEMAND, -np.inf)
    assert ProgramStatus(int(found.status)).word == "unbounded"


@pytest.mark.slow
def test_a_failed_member_spoils_no_other():
    demands = np.array([DEMAND, 2 * DEMAND, np.nan * DEMAND, 0.9 * DEMAND])

    def total(price):
        found = jax.vmap(lambda demand: transport(price, SUPPLY, demand))(demands)
        return jnp.where(found.converged, found.cost, 0).sum(), found

    gradient, batch = jax.jit(jax.grad(total, has_aux=True))(PRICE)
    assert batch.converged.tolist() == [True, False, False, True]
    expected = [highs(PRICE, SUPPLY, demands[i]) for i in (0, 3)]
    np.testing.assert_allclose(batch.cost[::3], [each.fun for each in expected], rtol=1e-8)
    np.testing.assert_allclose(gradient, sum(each.x for each in expected), atol=1e-6)


def nonlinear(parameters):
    weight, product, radius, least = parameters

    def hock_schittkowski_71(x, _):
        x = x[:, 0]
        cost = x[0] * x[3] * (x[0] + x[1] + x[2]) + weight * x[2]
        return Terms(cost, limits=[x[0] * x[1] * x[2] * x[3], jnp.sum(x**2)])

    builder = ProgramBuilder(width=1)
    nodes = builder.add_nodes(4, start=np.array([[1.0], [5], [5], [1]]), lower=least, upper=5)
    lower, upper = jnp.stack([product, radius]), jnp.stack([np.inf, radius])
    builder.add_elements(hock_schittkowski_71, [nodes], lower=lower, upper=upper)
    return interior_point(builder.build(), history=30)


PUBLISHED = np.array([1.0, 25.0, 40.0, 1.0])


@pytest.mark.parametrize(
    "layer", ["native", pytest.param("portable", marks=pytest.mark.slow)], indirect=True
)
def test_a_nonlinear_program_has_its_published_optimum(layer):
    found = jax.jit(nonlinear)(PUBLISHED)
    assert found.converged
    np.testing.assert_allclose(found.cost, 17.0140173, atol=1e-7)
    np.testing.assert_allclose(found.x[:, 0], [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-6)
    gap = found.history.gap
    assert gap[found.steps] < 1e-6 < gap[0] and np.isnan(gap[found.steps + 1 :]).all()


@pytest.mark.slow
def test_derivatives_agree_with_finite_differences():
    def outputs(parameters):
        found = nonlinear(parameters)
        return jnp.concatenate([found.cost[None], found.x[:, 0], found.multipliers.limits[0][0]])

    @jax.jit
    def with_derivatives(parameters):
        return outputs(parameters), jax.jacrev(outputs)(parameters)

    def difference(step):
        ahead, behind = with_derivatives(PUBLISHED + step), with_derivatives(PUBLISHED - step)
        return (ahead[0] - behind[0]) / 2e-4, (ahead[1][0] - behind[1][0]) / 2e-4

    first, second = map(np.transpose, zip(*map(difference, 1e-4 * np.eye(4)), strict=True))
    np.testing.assert_allclose(with_derivatives(PUBLISHED)[1], first, atol=1e-5)
    hessian = jax.jit(jax.hessian(lambda parameters: nonlinear(parameters).cost))(PUBLISHED)
    np.testing.assert_allclose(hessian, second, atol=1e-5)


@pytest.mark.slow
def test_a_batch_lowers_for_a_gpu():
    exported = jax.export.export(jax.jit(jax.vmap(lambda p: nonlinear(p).x)), platforms=["cuda"])
    assert "custom_call @pfjax" not in exported(np.ones((3, 4))).mlir_module()


def test_elements_must_be_on_nodes():
    with pytest.raises(ValueError, match="Add nodes first"):
        ProgramBuilder(width=1).add_elements(route, [[0, 1, 2]], PRICE[:1])
