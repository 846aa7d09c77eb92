"""Orders of elimination, found on the host."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import ArrayLike


def adjacency(rows: ArrayLike, columns: ArrayLike, size: int) -> scipy.sparse.csr_array:
    """The undirected graph of a matrix's entries: ones, symmetric, and no diagonal."""
    rows, columns = np.asarray(rows, int), np.asarray(columns, int)
    rows, columns = rows[rows != columns], columns[rows != columns]
    ends = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    graph = scipy.sparse.csr_array((np.ones(2 * len(rows)), ends), shape=(size, size))
    graph.sum_duplicates()
    graph.data[:] = 1
    return graph


def minimum_degree(
    graph: scipy.sparse.csr_array, after: Mapping[int, Sequence[int]] | None = None
) -> np.ndarray:
    """The nodes in multiple-minimum-degree order.

    A node in `after` has no pivot of its own, like a constraint. It goes straight after the last
    of the nodes listed for it, whose elimination gives it one. A listed node that is itself
    delayed must come earlier in the mapping.
    """
    size, after = graph.shape[0], after or {}
    free = np.setdiff1d(np.arange(size), np.fromiter(after, int, len(after)))
    rank = np.zeros(size)
    if len(free):
        # SciPy offers SuperLU's ordering only through a factorisation, so give it an easy one.
        part = graph[free][:, free] if after else graph
        dominant = scipy.sparse.diags_array(part.sum(axis=1) + 1) - part
        rank[free] = scipy.sparse.linalg.splu(
            scipy.sparse.csc_array(dominant),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        ).perm_c
    for node, earlier in after.items():
        rank[node] = rank[list(earlier)].max(initial=-1) + 0.5 / size
    return np.argsort(rank, kind="stable")
