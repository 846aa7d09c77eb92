"""What the eigen-solvers share, and the dense one.

A real matrix's eigenvalues come in conjugate pairs. A *mode* is a real eigenvalue, or the member
of a pair that has a positive imaginary part.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg

from pfjax.numerics.eigenvalues.pencil import Pencil

NEGLIGIBLE = 1e-7  # a part of a simple eigenvalue that is smaller than this is rounding


class Eigenpairs(NamedTuple):
    """Modes, with a row of each matrix: A v = λ v, uᵀ A = λ uᵀ and uᵀ v = 1."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray

    @classmethod
    def scaled(cls, values: Any, right: Any, left: Any) -> "Eigenpairs":
        """From either member of each pair, and vectors of any size. Each v gets 1 as its peak."""
        values, right, left = (np.array(each, complex) for each in (values, right, left))
        values.imag[np.abs(values.imag) < NEGLIGIBLE] = 0
        values[np.abs(values) < NEGLIGIBLE] = 0
        lower = values.imag < 0
        for each in (values, right, left):
            each[lower] = each[lower].conj()
        if right.size:
            right /= _nonzero(np.take_along_axis(right, np.abs(right).argmax(axis=1)[:, None], 1))
        return cls(values, right, left / _nonzero((left * right).sum(axis=1, keepdims=True)))

    @classmethod
    def blank(cls, count: int, size: int) -> "Eigenpairs":
        """Places for modes that were not found: NaN, with zero vectors."""
        return cls(np.full(count, np.nan, complex), *np.zeros((2, count, size), complex))

    def take(self, index: Any) -> "Eigenpairs":
        """Some of the modes."""
        return Eigenpairs(*(each[index] for each in self))

    def plus(self, *others: "Eigenpairs") -> "Eigenpairs":
        """These modes and then the others."""
        return Eigenpairs(*map(np.concatenate, zip(self, *others, strict=True)))


def _nonzero(divisor: np.ndarray) -> np.ndarray:
    return np.where(np.abs(divisor) > 1e-100, divisor, 1e-100)


def damping_ratio(values: Any) -> Any:
    """-Re λ / |λ| of a NumPy or JAX array. It is 1 for λ = 0, which does not oscillate."""
    xp = values.__array_namespace__()
    values = xp.where(values == 0, -1, values)
    return -values.real / xp.abs(values)


def least_damped_first(values: np.ndarray) -> np.ndarray:
    """An order in which modes of equal damping, such as the real ones, start with the slowest."""
    return np.lexsort((np.abs(values), damping_ratio(values).round(9)))


class Wanted(NamedTuple):
    """The `most` least damped modes with `low` <= Im λ <= `high` that `accepts` marks."""

    low: float
    high: float
    most: int
    accepts: Callable[[Eigenpairs], np.ndarray]

    def among(self, pairs: Eigenpairs) -> Eigenpairs:
        """The wanted ones of these modes, least damped first."""
        inside = (self.low <= pairs.values.imag) & (pairs.values.imag <= self.high)
        order = least_damped_first(pairs.values)
        return pairs.take(order[(inside & self.accepts(pairs))[order]][: self.most])


class AbstractEigenSolver(eqx.Module):
    """A way to find modes. It runs on the host."""

    @abc.abstractmethod
    def solve(self, pencil: Pencil, wanted: Wanted) -> tuple[Eigenpairs, bool]:
        """Modes, which may include unwanted ones, and whether it converged."""

    @property
    def own_count(self) -> int | None:
        """How many modes it gives, if it chooses and orders them itself."""
        return None


class QR(AbstractEigenSolver):
    """Every mode, by LAPACK's balancing, Hessenberg reduction and QR iteration.

    The pencil's null vectors are removed first. Time grows with the cube of the states.
    """

    def solve(self, pencil: Pencil, wanted: Wanted) -> tuple[Eigenpairs, bool]:
        matrix = pencil.dense()
        reduced, kept, pivots = deflated(matrix, pencil.null)
        if not len(kept):
            return Eigenpairs.blank(0, pencil.size), True
        values, u, v = scipy.linalg.eig(reduced, left=True, overwrite_a=True)
        upper = values.imag > -NEGLIGIBLE
        values = values[upper]
        right, left = np.zeros((2, len(values), pencil.size), complex)
        right[:, kept], left[:, kept] = v.T[upper], u.T[upper].conj()
        _pair_repeated(values, right, left)
        divisor = np.where(np.abs(values) < NEGLIGIBLE, np.inf, values)
        for pivot, vector in zip(pivots, pencil.null, strict=True):
            left[:, pivot] = -(left @ vector) / vector[pivot]
            right += np.outer(right @ matrix[pivot] / divisor, vector / vector[pivot])
        return Eigenpairs.scaled(values, right, left), True


def deflated(
    matrix: np.ndarray, vectors: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The matrix without the eigenvalues of these eigenvectors, which have no entry in common.

    Each vector's largest entry is a pivot, and the other states are measured from it. Returns the
    smaller matrix, the states that it keeps, and the pivots.
    """
    pivots = [int(np.abs(vector).argmax()) for vector in vectors]
    kept = np.delete(np.arange(len(matrix)), pivots)
    reduced = matrix[np.ix_(kept, kept)]
    for pivot, vector in zip(pivots, vectors, strict=True):
        reduced -= np.outer(vector[kept] / vector[pivot], matrix[pivot, kept])
    return reduced, kept, pivots


def _pair_repeated(values: np.ndarray, right: np.ndarray, left: np.ndarray) -> None:
    """LAPACK's two bases of a repeated eigenvalue are unrelated. Make the left one the dual."""
    _, group, sizes = np.unique(values.round(7), return_inverse=True, return_counts=True)
    for repeated in np.flatnonzero(sizes > 1):
        rows = group == repeated
        overlap = left[rows] @ right[rows].T
        if np.linalg.cond(overlap) < 1e12:  # or else it is defective, and has no such basis
            left[rows] = np.linalg.solve(overlap, left[rows])
