"""Node and loop analysis of a circuit of plain impedances (section 1.2.1)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from numpy.typing import ArrayLike

from pfjax.errors import CaseError
from pfjax.sparse.ordering import adjacency
from pfjax.textbook.matrices import as_vector

GROUND = -1


class LoopSolution(NamedTuple):
    """What `loop_analysis` finds."""

    impedance: np.ndarray  # Z_L, loop by loop
    loop_currents: np.ndarray
    branch_currents: np.ndarray


def incidence_matrix(from_node: ArrayLike, to_node: ArrayLike) -> np.ndarray:
    """A, node by branch: 1 where a branch leaves a node, −1 where it enters. Ground has no row."""
    start, end, nodes = _ends(from_node, to_node)
    node = np.arange(nodes)[:, None]
    return (node == start).astype(int) - (node == end)


def nodal_admittance(incidence: ArrayLike, z: ArrayLike) -> np.ndarray:
    """Y = A·Y_B·Aᵀ from the branch impedances, (1.12)."""
    a = np.asarray(incidence)
    impedances = as_vector(z, a.shape[1], "z")
    if not impedances.all():
        raise CaseError("A branch has zero impedance. Merge its nodes, or use loop_analysis.")
    return a / impedances @ a.T


def norton_source(emf: complex, z: complex) -> tuple[complex, complex]:
    """The current and the admittance beside it that act as an EMF behind `z`."""
    return emf / z, 1 / z


def fundamental_loops(from_node: ArrayLike, to_node: ArrayLike) -> np.ndarray:
    """B, loop by branch: the loop that each branch outside a spanning forest closes.

    An entry is 1 where the branch points along the loop and −1 where it points against it.
    """
    start, end, nodes = _ends(from_node, to_node)
    start, end = start % (nodes + 1), end % (nodes + 1)
    graph = adjacency(start, end, nodes + 1)
    joining = {frozenset(pair): k for k, pair in enumerate(zip(start, end, strict=True))}
    _, island = scipy.sparse.csgraph.connected_components(graph)
    route = np.zeros((nodes + 1, len(start)), int)  # from its root to each node
    for root in np.unique(island, return_index=True)[1]:
        order, parent = scipy.sparse.csgraph.breadth_first_order(graph, root)
        for node in order[1:]:
            branch = joining[frozenset((parent[node], node))]
            route[node] = route[parent[node]]
            route[node, branch] = 1 if end[branch] == node else -1
    loops = route[start] + np.eye(len(start), dtype=int) - route[end]
    return loops[loops.any(axis=1)]


def loop_analysis(loops: ArrayLike, z: ArrayLike, emf: ArrayLike) -> LoopSolution:
    """Solve Z_L·I_L = E_L with Z_L = B·Z_B·Bᵀ, (1.13)-(1.17). `emf` is the sum around each loop."""
    b = np.asarray(loops)
    impedance = b * as_vector(z, b.shape[1], "z") @ b.T
    try:
        currents = np.linalg.solve(impedance, as_vector(emf, len(b), "emf"))
    except np.linalg.LinAlgError:
        raise CaseError(
            "The loop impedance matrix is singular. Give independent loops that have impedance."
        ) from None
    return LoopSolution(impedance, currents, b.T @ currents)


def check_nodes(nodes: ArrayLike, size: float = np.inf) -> None:
    """Refuse anything but `GROUND` and the positions below `size`."""
    given = np.asarray(nodes)
    if given.dtype.kind not in "iu":
        raise CaseError(f"Nodes must be whole numbers, not {given.dtype}.")
    for node in given[(given < GROUND) | (given >= size)][:1]:
        raise CaseError(f"There is no node {node}. Count from 0, and use GROUND (-1) for ground.")


def _ends(from_node: ArrayLike, to_node: ArrayLike) -> tuple[np.ndarray, np.ndarray, int]:
    if np.ndim(from_node) != 1 or np.shape(from_node) != np.shape(to_node):
        raise CaseError("from_node and to_node must be lists with one node for each branch.")
    ends = np.array([from_node, to_node])
    check_nodes(ends)
    return ends[0], ends[1], ends.max() + 1
