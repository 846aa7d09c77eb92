"""A branch's entries in Ybus, and editing Y in place of rebuilding it (sections 1.2.2 and 1.3).

A branch runs from node i through z, then through an ideal 1:K transformer, to node j. So j is the
`from_bus` of a grid's branch, and K is its tap·exp(j·shift).
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from pfjax.errors import CaseError
from pfjax.grid.elements import Branches
from pfjax.textbook.circuits import GROUND, check_nodes
from pfjax.textbook.matrices import Matrix, as_bcoo, as_square


class PiCircuit(NamedTuple):
    """Three admittances."""

    series: complex
    shunt_i: complex
    shunt_j: complex


def per_unit_ratio(turns_ratio: float, base_i: float, base_j: float) -> float:
    """K from the turns of side j per turn of side i, and the two base voltages, (1.21)-(1.22)."""
    return turns_ratio * base_i / base_j


def branch_stamp(z: complex, ratio: complex = 1) -> np.ndarray:
    """[[Y_ii, Y_ij], [Y_ji, Y_jj]], (1.26). A complex `ratio` is a phase shifter."""
    if z == 0 or ratio == 0:
        raise CaseError(f"A branch with z = {z} and ratio {ratio} has no admittance matrix.")
    branch = Branches(
        from_bus=1, to_bus=0, r=np.real(z), x=np.imag(z), tap=abs(ratio), shift=np.angle(ratio)
    )
    return np.asarray(jax.jit(Branches.admittances)(branch))[0, ::-1, ::-1]


def transformer_pi(z: complex, ratio: float) -> PiCircuit:
    """The π circuit of a transformer, (1.19)."""
    if np.imag(ratio):
        raise CaseError("A phase shifter has no π circuit. Use branch_stamp.")
    stamp = branch_stamp(z, ratio)
    return PiCircuit(-stamp[0, 1], *stamp.sum(axis=1))


def add_node(y: Matrix) -> BCOO:
    """Ybus with one more node, to which nothing is connected yet."""
    square = as_square(y)
    square.resize(np.add(square.shape, 1))
    return as_bcoo(square)


def add_branch(y: Matrix, i: int, j: int, z: complex, ratio: complex = 1) -> BCOO:
    """Ybus with a branch added, (1.40)-(1.41). Either end may be `GROUND`.

    To remove a branch add −z. To change one, remove it and add it anew.
    """
    square, ends = as_square(y), np.array([i, j])
    check_nodes(ends, square.shape[0])
    above = ends != GROUND
    rows, columns = np.meshgrid(ends[above], ends[above], indexing="ij")
    data = np.append(square.data, branch_stamp(z, ratio)[np.ix_(above, above)])
    places = np.append(square.row, rows), np.append(square.col, columns)
    return as_bcoo(scipy.sparse.coo_array((data, places), shape=square.shape))
