"""The sparse search on random pencils, against LAPACK on the matrix that it never forms."""

import numpy as np
import pytest
import scipy.sparse

from pfjax.numerics.eigenvalues.pencil import Pencil
from pfjax.numerics.eigenvalues.search import Arnoldi
from pfjax.numerics.eigenvalues.solvers import Wanted


def coupled_oscillators(seed, count=40):
    """Second-order units that meet through a chain of algebraic unknowns."""
    random, eye = np.random.default_rng(seed), np.eye(count)
    stiffness, damping = random.uniform(1, 14, count) ** 2, random.uniform(0, 4, count)
    chain = 3 * eye - np.eye(count, k=1) - np.eye(count, k=-1)
    blocks = [
        [0 * eye, eye, 0 * eye],
        [-np.diag(stiffness), -np.diag(damping), np.diag(stiffness)],
        [np.diag(random.uniform(-1, -0.2, count)), 0 * eye, chain],
    ]
    return np.block(blocks), 2 * count


def search(matrix, size, count):
    wanted = Wanted(0.6, 15.0, count, lambda pairs: np.isfinite(pairs.values))
    pairs, converged = Arnoldi().solve(Pencil(scipy.sparse.csc_array(matrix), size), wanted)
    assert converged
    return wanted.among(pairs)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_misses_no_mode_and_solves_the_augmented_equations(seed):
    matrix, size = coupled_oscillators(seed)
    x, v = slice(size), slice(size, None)
    follows = -np.linalg.solve(matrix[v, v], matrix[v, x])
    values = np.linalg.eigvals(matrix[x, x] + matrix[x, v] @ follows)
    values = values[(values.imag > 0.6) & (values.imag < 15)]
    found = search(matrix, size, 10)
    expected = values[np.argsort(-values.real / np.abs(values))][:10]
    np.testing.assert_allclose(found.values, expected, 0, 1e-8)
    whole = np.vstack([found.right.T, Pencil(matrix, size).algebraic(found.right.T)])
    np.testing.assert_allclose((matrix @ whole)[x], found.values * found.right.T, 0, 1e-8)
    np.testing.assert_allclose((matrix @ whole)[v], 0, 0, 1e-12)
