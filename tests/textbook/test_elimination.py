import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfjax as pf
from pfjax import textbook as tb
from tests.network_examples import Example, to_complex


def test_example_1_2():
    example = Example("ex1_2_gauss")
    upper, forward, x = tb.gauss_elimination(example.inputs["A"], example.inputs["b"])
    example.check(U=upper, forward=forward, x=x)


def test_example_1_3():
    example = Example("ex1_3_factor_table")
    factors, b = tb.factor_table(example.inputs["A"]), example.inputs["b"]
    example.check(L=factors.lower, D=factors.diagonal, U=factors.upper, LD=np.tril(factors.table))
    example.check(factor_table=factors.table, forward=factors.forward(b), x=factors.solve(b))


def test_example_1_4_is_example_1_2_in_a_better_order():
    example = Example("ex1_4_sparse")
    factors, b = tb.factor_table(example.inputs["A"]), example.inputs["b"]
    example.check(L=factors.lower, D=factors.diagonal, zeros_in_table=16 - len(factors.entries))
    example.check(factor_table=factors.table, forward=factors.forward(b), x=factors.solve(b))
    order = np.subtract(example.inputs["example_1_2_variable_order"], 1)
    example.check(factor_table=tb.factor_table(Example("ex1_2_gauss").inputs["A"], order).table)


def test_example_1_5():
    example = Example("ex1_5_sparse_vector")
    factors, b = tb.factor_table(example.inputs["A"]), example.inputs["b"]
    example.check(forward=factors.forward(b), V2=factors.solve(b, wanted=[1])[0])
    example.check(path=np.add(tb.factorisation_path(factors.paths, [1]), 1), x=factors.solve(b))


def test_example_1_8():
    example = Example("ex1_8_zbus_by_solves")
    factors = tb.factor_table(tb.admittance_matrix(example.grid()))
    w = factors.forward([1, 0, 0, 0, 0])
    example.check(D=factors.diagonal, L=factors.lower, x=w * factors.diagonal, w=w)
    example.check(L21_L31_L32_L42=factors.lower[[1, 2, 2, 3], [0, 0, 1, 1]])
    example.check(Z_column_1=factors.backward(w))
    np.testing.assert_allclose(factors.upper, factors.lower.T, atol=1e-13)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 14))
def test_any_order_factors_and_solves(seed, size):
    rng = np.random.default_rng(seed)
    a = to_complex(rng.standard_normal((size, size, 2))) * (rng.random((size, size)) < 0.12)
    a += np.diag(1 + 2 * np.abs(a).sum(axis=1))
    order, b = rng.permutation(size), 1.0 * (rng.random(size) < 0.3)
    factors, x = tb.factor_table(a, order), np.linalg.solve(a, b)
    product = factors.lower * factors.diagonal @ factors.upper
    np.testing.assert_allclose(product, a[np.ix_(order, order)], atol=1e-12)
    np.testing.assert_allclose(factors.solve(b), x, atol=1e-12)
    np.testing.assert_allclose(factors.solve(b, order[::3]), x[order[::3]], atol=1e-12)


def test_a_real_case_with_phase_shifters():
    y = tb.admittance_matrix(pf.load("case89pegase"))
    b, wanted = np.eye(89)[40], [3, 77]
    found = tb.factor_table(y, tb.tinney_order(y)).solve(b, wanted)
    np.testing.assert_allclose(found, np.linalg.solve(y.todense(), b)[wanted], atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tb.factor_table([[0, 1], [1, 1]]), "pivot of row 0"),
        (lambda: tb.factor_table([[1, 2, 3]]), "square"),
        (lambda: tb.factor_table(np.eye(2), [1, 1]), "each of the 2 nodes once"),
        (lambda: tb.gauss_elimination(np.eye(2), [1]), "Give 2 numbers"),
        (lambda: tb.factor_table(np.eye(2)).solve([1, 1], [2]), "from 0 to 1"),
    ],
)
def test_bad_systems_are_refused(call, message):
    with pytest.raises(pf.CaseError, match=message):
        call()
