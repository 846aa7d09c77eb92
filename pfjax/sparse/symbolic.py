"""Symbolic analysis: the fill of an elimination and its list of updates, found on the host."""

import dataclasses
import itertools
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

# Columns are sorted by height and length inside runs of this many. Equal lengths keep the
# kernel's branches predictable, and short runs keep a subtree's data in the cache.
_RUN = 1024


@dataclasses.dataclass(frozen=True, eq=False)
class Symbolic:
    """The pattern of L, by column, in the order of elimination. U is its mirror image.

    The factors lie in *slots*: the diagonal blocks, then L's entries, then U's.
    """

    position: np.ndarray  # of each node in the order
    column_start: np.ndarray
    row: np.ndarray
    height: np.ndarray  # of each column in the elimination tree; equal heights are independent

    @cached_property
    def column(self) -> np.ndarray:
        """The column of each of L's entries."""
        return np.repeat(np.arange(len(self.position)), np.diff(self.column_start))

    @property
    def operations(self) -> int:
        """The number of block products and inversions in a factorisation."""
        lengths = np.diff(self.column_start)
        return int((1 + lengths + lengths**2).sum())

    @cached_property
    def updates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every pair of entries a < b within a column, and the entry that their product updates."""
        entry = np.arange(len(self.row))
        later = self.column_start[self.column + 1] - entry - 1
        first = np.repeat(entry, later)
        second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
        return first, second, self._entries(self.row[second], self.row[first])

    def slots(self, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        """The slots of the blocks at these nodes, which must be in the pattern."""
        i, j = self.position[np.asarray(rows, int)], self.position[np.asarray(columns, int)]
        entries = self._entries(np.maximum(i, j), np.minimum(i, j))
        return np.where(i == j, i, len(self.position) + entries + (i < j) * len(self.row))

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        size = len(self.position)
        return np.searchsorted(self.column * size + self.row, columns * size + rows)


def eliminate(graph: scipy.sparse.csr_array, order: np.ndarray) -> tuple[list[set[int]], list[int]]:
    """Each column's rows below the diagonal once filled, and its parent in the tree, or -1."""
    upper = scipy.sparse.triu(graph[order][:, order], k=1, format="csr")
    starts, neighbours = upper.indptr.tolist(), upper.indices.tolist()
    columns = [set(neighbours[start:end]) for start, end in itertools.pairwise(starts)]
    parents = []
    for rows in columns:
        parent = min(rows, default=-1)
        parents.append(parent)
        if rows:
            columns[parent] |= rows
            columns[parent].discard(parent)
    return columns, parents


def analyse_graph(graph: scipy.sparse.csr_array, order: np.ndarray) -> Symbolic:
    """Analyse an elimination in `order`, rearranged for speed in ways that change no pivot."""
    size = len(order)
    columns, parents = eliminate(graph, order)
    lengths = np.fromiter(map(len, columns), int, size)
    height, postorder = _walk_tree(parents)
    degree = np.diff(graph.indptr)[order]
    rearranged = np.lexsort((postorder, degree, lengths, height, postorder // _RUN))
    moved_to = np.argsort(rearranged)
    rows = moved_to[np.fromiter(itertools.chain.from_iterable(columns), int, lengths.sum())]
    keys = np.sort(np.repeat(moved_to, lengths) * size + rows)
    return Symbolic(
        position=moved_to[np.argsort(order)],
        column_start=np.concatenate([[0], np.cumsum(lengths[rearranged])]),
        row=keys % size,
        height=height[rearranged],
    )


def _walk_tree(parents: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Each node's height, and its place in a postorder. The extra last entry joins the roots."""
    size = len(parents)
    height, count = [0] * (size + 1), [1] * (size + 1)
    for node, parent in enumerate(parents):
        height[parent] = max(height[parent], height[node] + 1)
        count[parent] += count[node]
    place, unused = [0] * size, [0] * size + [size]
    for node in reversed(range(size)):
        place[node] = unused[node] = unused[parents[node]] - 1
        unused[parents[node]] -= count[node]
    return np.array(height[:size], int), np.array(place, int)
