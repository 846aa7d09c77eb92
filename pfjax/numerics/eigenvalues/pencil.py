"""The linear equations dx/dt = Ã x + B̃ v, 0 = C̃ x + D̃ v, on the host.

Their state matrix A = Ã - B̃ D̃⁻¹ C̃ is dense, so only `dense` forms it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

_COLUMNS_AT_ONCE = 256  # bounds the memory of a solve with many right-hand sides
# The pattern is nearly symmetric, so pivots stay on the diagonal down to KLU's threshold. Networks
# have no dense parts, and padding them into supernodes slows every solve.
_SUPERLU = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 1e-3,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True},
}


class Pencil:
    """The sparse matrix [[Ã, B̃], [C̃, D̃]], whose first `size` unknowns are the states.

    `null` lists known vectors with A x = 0. No two of them have an entry in common.
    """

    def __init__(self, matrix: Any, size: int, null: Sequence[np.ndarray] = ()) -> None:
        self.matrix, self.size, self.null = scipy.sparse.csc_array(matrix), size, null

    @cached_property
    def blocks(self) -> tuple[Any, Any, Any, Any]:
        """Ã, B̃, C̃ and D̃."""
        x, v, matrix = slice(self.size), slice(self.size, None), self.matrix
        return matrix[x, x], matrix[x, v], matrix[v, x], matrix[v, v]

    @cached_property
    def _constraints(self) -> Any:
        return _factor(self.blocks[3])

    def algebraic(self, x: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The v that goes with each column of `x`, in these equations or the transposed ones."""
        _, b, c, _ = self.blocks
        if np.iscomplexobj(x):
            real, imaginary = (self.algebraic(p, transposed=transposed) for p in (x.real, x.imag))
            return real + 1j * imaginary
        return -self._constraints.solve((b.T if transposed else c) @ x, "T" if transposed else "N")

    def times(self, x: np.ndarray) -> np.ndarray:
        """A x."""
        return self.blocks[0] @ x + self.blocks[1] @ self.algebraic(x)

    def dense(self) -> np.ndarray:
        """A."""
        a, b, c, _ = self.blocks
        matrix, driving = a.toarray(), np.flatnonzero(np.diff(c.indptr))
        for first in range(0, len(driving), _COLUMNS_AT_ONCE):
            columns = driving[first : first + _COLUMNS_AT_ONCE]
            matrix[:, columns] -= b @ self._constraints.solve(c[:, columns].toarray())
        return matrix

    def inverse(self, shift: complex) -> Callable[..., np.ndarray]:
        """A function (x, transposed=False) that solves with A - shift, or with its transpose."""
        is_state = np.arange(self.matrix.shape[0]) < self.size
        mass = scipy.sparse.diags_array(is_state.astype(complex), format="csc")
        factors = _factor(self.matrix - shift * mass)

        def solve(x: np.ndarray, transposed: bool = False) -> np.ndarray:
            padded = np.zeros(len(is_state), complex)
            padded[: self.size] = x
            return factors.solve(padded, "T" if transposed else "N")[: self.size]

        return solve


def _factor(matrix: Any) -> Any:
    try:
        return splu(scipy.sparse.csc_array(matrix), **_SUPERLU)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
