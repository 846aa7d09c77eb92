"""LSQR, the searches along a line, and the crossing of a function of one number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

from pfjax.numerics.roots.crossing import find_crossing, implicit_crossing
from pfjax.numerics.roots.line_search import RobustNewton, cubic_length, fibonacci_minimum
from pfjax.numerics.roots.lsqr import lsqr


@jax.jit
def least_squares(matrix, rhs, options):
    return lsqr(lambda x: matrix @ x, rhs, **options)


@pytest.mark.parametrize(
    ("damping", "atol", "limit", "steps"),
    [(0, 0, 1e9, 4), (0.7, 1e-13, 1e9, 99), (0.7, 0.05, 1e9, 99), (0, 0, 8, 99)],
)
def test_lsqr_stops_where_scipy_does(damping, atol, limit, steps):
    random = np.random.default_rng(0)
    matrix, rhs = random.standard_normal((12, 12)), 1e3 * random.standard_normal(12)
    options = {"damping": damping, "atol": atol, "condition_limit": limit, "max_steps": steps}
    found = least_squares(matrix, rhs, jax.tree.map(np.float64, options))
    expected = scipy.sparse.linalg.lsqr(matrix, rhs, damping, atol, 0, limit, steps)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@jax.jit
def minimum_of_a_wedge(place):
    return fibonacci_minimum(lambda x: jnp.abs(x - place), 2.0, 11)


@settings(max_examples=40)
@given(st.floats(0, 2))
def test_eleven_evaluations_find_a_minimum_to_one_part_in_144(place):
    assert abs(minimum_of_a_wedge(place) - place) <= 2 / 144 + 1e-12


def test_one_cut_finds_the_minimum_of_a_cubic():
    length, rejected = cubic_length(lambda x: 1 - 2 * x + 6 * x**3, 1.0)
    assert (length, rejected) == (pytest.approx(1 / 3), 1)
    assert cubic_length(lambda x: (1 - x) ** 2, 1.0) == (1, 0)


def test_robust_solver_refuses_bad_options():
    with pytest.raises(ValueError, match="evaluations is 2"):
        RobustNewton(evaluations=2)


def above(level, x):
    return jnp.where(x > 5, jnp.nan, jnp.sin(x) - level)


@pytest.mark.parametrize("start", [0.0, 1.5])
def test_first_crossing_and_its_derivatives(start):
    def root(level):
        function = Partial(above, level)
        return implicit_crossing(function, find_crossing(function, start, 0.2, 0.0, 4.0))

    assert root(0.6) == pytest.approx(np.arcsin(0.6), abs=1e-9)
    slopes = jax.jit(lambda level: jax.jvp(jax.grad(root), (level,), (jnp.ones(()),)))(0.6)
    np.testing.assert_allclose(slopes, [1 / 0.8, 0.6 / 0.8**3], rtol=1e-8)


def test_a_search_without_a_crossing_says_why():
    search = jax.vmap(lambda level, high: find_crossing(Partial(above, level), 1.0, 0.3, 0.0, high))
    found = jax.jit(search)(np.array([2.0, -2, 2]), np.array([4.0, 4, 9]))
    np.testing.assert_allclose(found.x, [4, 0, 5], atol=1e-8)
    assert not found.found.any()
    assert found.negative.tolist() == [True, False, False]
    assert found.positive.tolist() == [False, True, False]
