import jax
import numpy as np
import pytest
import scipy.linalg

from pfjax.grid.admittance import admittance_matrix
from pfjax.grid.equivalents import long_line, with_three_winding
from tests.network_examples import Example, to_complex

EXAMPLE = Example("notes5_variants")
Z, Y = (to_complex(EXAMPLE.inputs["long_line"][name]) for name in "zy")


def test_the_long_line_example():
    found = long_line(Z, Y, EXAMPLE.inputs["long_line"]["length"])
    np.testing.assert_allclose(found, to_complex(EXAMPLE.recomputed["long_line"]), rtol=1e-12)


@pytest.mark.parametrize("length", [2.5, 2.6, 2000.0])
def test_the_long_line_solves_the_telegraph_equations(length):
    series, half = long_line(Z, Y, length)
    chain = scipy.linalg.expm(np.array([[0, Z], [Y, 0]]) * length)
    np.testing.assert_allclose(
        [series, half], [chain[0, 1], chain[1, 0] / (1 + chain[0, 0])], 1e-13
    )


def test_a_line_without_charging_has_a_derivative():
    slope = jax.jit(jax.jacfwd(lambda b: long_line(Z, 1j * b, 10.0)))(0.0)
    np.testing.assert_allclose(slope, [1j * (10 * Z) ** 2 * 10 / 6, 5j])


def test_a_three_winding_transformer_meets_its_short_circuit_tests():
    measured = {(0, 1): 0.002 + 0.1j, (0, 2): 0.003 + 0.35j, (1, 2): 0.003 + 0.2j}
    grid, taps = EXAMPLE.grid().with_branches(closed=False), (1.05, 1.0, 0.98)
    grid = with_three_winding(grid, [0, 1, 2], *measured.values(), taps=taps)
    assert grid.buses.id[-1] == 6 and grid.branches.x[-2] < 0
    y = np.asarray(admittance_matrix(grid).todense())
    for (fed, shorted), z in measured.items():
        free = [bus for bus in (0, 1, 2, 5) if bus != shorted]
        seen = np.linalg.inv(y[np.ix_(free, free)]).diagonal()[free.index(fed)]
        assert seen == pytest.approx(z * taps[fed] ** 2)


def test_a_leg_of_zero_is_a_tie():
    grid = with_three_winding(EXAMPLE.grid(), [0, 1, 2], 0.1j, 0.3j, 0.2j)
    assert grid.branches.tie[-3:].tolist() == [False, True, False]
