import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfjax as pf
from pfjax import textbook as tb
from tests.network_examples import Example, to_complex


def test_example_1_9():
    example = Example("ex1_9_zbus_by_addition")
    steps = [(i - 1, j - 1, to_complex(z), k) for i, j, z, k in example.inputs["sequence_i_j_z_K"]]
    example.check(Z_after_3=tb.build_impedance(steps[:3]), Z_after_6=tb.build_impedance(steps[:6]))
    example.check(Z=tb.build_impedance(steps))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 7))
def test_complex_ratios_on_either_side_in_any_order(seed, size):
    rng = np.random.default_rng(seed)
    reached = [tb.GROUND, *rng.permutation(size)]
    elements, y = [], np.zeros((size + 1, size + 1), complex)
    for count in range(1, size + 1):
        tree = [reached[count], rng.choice(reached[:count])]
        for ends in rng.permutation(tree), rng.choice(reached[: count + 1], 2, replace=False):
            z, ratio = to_complex(rng.uniform(0.1, 1, 2)), np.exp(to_complex(rng.normal(0, 0.2, 2)))
            elements.append((*ends, z, ratio))
            y[np.ix_(ends, ends)] += np.outer([1, -1 / ratio.conjugate()], [1, -1 / ratio]) / z
    matrix = tb.build_impedance(elements)
    np.testing.assert_allclose(matrix @ y[:-1, :-1], np.eye(size), atol=1e-10)
    restored = tb.add_impedance(tb.add_impedance(matrix, 0, 1, z, ratio), 0, 1, -z, ratio)
    np.testing.assert_allclose(restored, matrix, atol=1e-10)


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ([(0, 1, 1j)], "Start with an element to ground"),
        ([(-1, 0, 1j), (0, 1, 0.3j), (0, 1, -0.3j)], "loses its path to ground"),
        ([(-1, 1, 1j)], "No element reaches node 0"),
        ([(-1, 0, 1j), (0, 0, 1j)], "two different nodes"),
    ],
)
def test_bad_sequences_are_refused(elements, message):
    with pytest.raises(pf.CaseError, match=message):
        tb.build_impedance(elements)
