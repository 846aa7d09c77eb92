"""How a grid under construction is connected."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pfjax.grid import BusKind
from pfjax.io.draft import Draft


def conducting(draft: Draft) -> np.ndarray:
    """The branches that are closed, with both buses in service."""
    branches, live = draft["branches"], draft["buses"]["kind"] != BusKind.ISOLATED
    return branches["closed"] & live[branches["from_bus"]] & live[branches["to_bus"]]


def graph(start: np.ndarray, end: np.ndarray, size: int) -> Any:
    return coo_array((np.ones(len(start)), (start, end)), (size, size)).tocsr()


def components(draft: Draft, joining: Any = True) -> np.ndarray:
    """A label for each set of buses that these of the closed branches join."""
    start, end = (draft["branches"][e][joining & conducting(draft)] for e in ("from_bus", "to_bus"))
    return connected_components(graph(start, end, len(draft["buses"]["id"])), directed=False)[1]
