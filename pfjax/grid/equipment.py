"""Branch rows as pieces of equipment, which go out of service as a whole."""

import numpy as np
from jaxtyping import Array, Bool
from numpy.typing import ArrayLike

from pfjax.grid.elements import Branches
from pfjax.grid.model import Grid
from pfjax.grid.positions import members_by_key


def first_rows(branches: Branches) -> np.ndarray:
    """For each branch, the first row of the element that it is part of."""
    rows = np.arange(len(branches))
    keys = np.where(branches.element > 0, -branches.element, rows)
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return first[which]


def element_rows(branches: Branches, among: ArrayLike | None = None) -> np.ndarray:
    """The rows of each element that has one `among` these, padded with -1.

    By default it lists every element that can fail.
    """
    first = first_rows(branches)
    wanted = first[branches.element >= 0] if among is None else first[np.asarray(among, int)]
    leaders = wanted[np.sort(np.unique(wanted, return_index=True)[1])]
    return members_by_key(first, leaders)


def inner_buses(grid: Grid) -> np.ndarray:
    """The buses inside one element, such as a star point or an equivalent's source."""
    branches, size = grid.branches, len(grid.buses)
    if not branches.element.any():
        return np.zeros(size, bool)
    ends = np.append(branches.from_bus, branches.to_bus)
    owner = np.tile(np.where(branches.element > 0, branches.element, 0), 2)
    least, most = np.full(size, owner.max()), np.zeros(size, int)
    np.minimum.at(least, ends, owner)
    np.maximum.at(most, ends, owner)
    used = np.isin(np.arange(size), np.append(grid.loads.bus, grid.generators.bus))
    degree = np.bincount(ends, minlength=size)
    in_equivalent = np.isin(np.arange(size), branches.to_bus[branches.element < 0]) & (degree == 1)
    return in_equivalent | ((least == most) & (most > 0) & (degree > 1) & ~used)


def without_branches(grid: Grid, lost: Bool[Array, " branch"]) -> Grid:
    """The grid with these branches open at both ends."""
    branches = grid.branches
    columns = {"closed": branches.closed & ~lost}
    # A batch shares its shunts, and so its factors, unless this column varies.
    if (branches.open_end != "").any():
        columns["other_end_closed"] = branches.other_end_closed & ~lost
    return grid.with_branches(**columns)
