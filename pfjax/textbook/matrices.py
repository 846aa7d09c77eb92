"""The matrices and vectors that the teaching methods accept."""

from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.typing import ArrayLike

from pfjax.errors import CaseError

Matrix = Any  # dense, SciPy sparse, BCOO or BCSR


def as_square(matrix: Matrix) -> scipy.sparse.coo_array:
    """A square matrix on the host, one entry a place. Zeros that a sparse one stores are kept."""
    if isinstance(matrix, BCSR):
        matrix = matrix.to_bcoo()
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise CaseError(f"The matrix has shape {shape}. Give a square one.")
    if isinstance(matrix, BCOO):
        data, indices = np.asarray(matrix.data), np.asarray(matrix.indices)
        stored = (indices < shape[0]).all(axis=1)  # JAX pads with indices out of range
        matrix = data[stored], tuple(indices[stored].T)
    elif not scipy.sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    square = scipy.sparse.coo_array(matrix, shape=shape)
    square = square.astype(np.result_type(square.dtype, float))
    square.sum_duplicates()
    return square


def as_bcoo(matrix: Matrix) -> BCOO:
    """A square matrix on the device, one entry a place."""
    square = as_square(matrix)
    arrays = square.data, np.stack([square.row, square.col], axis=-1)
    return BCOO(jax.device_put(arrays), shape=square.shape, unique_indices=True)


def as_vector(values: ArrayLike, size: int, name: str, like: Any = float) -> np.ndarray:
    """A copy of the argument `name`, of a type that can also hold the type `like`."""
    vector = np.asarray(values)
    if vector.shape != (size,):
        raise CaseError(f"{name} has shape {vector.shape}. Give {size} numbers.")
    return vector.astype(np.result_type(vector, like, float))
