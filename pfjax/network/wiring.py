"""Nodes that devices add to the bus graph, laid out on the host."""

import collections
from collections.abc import Collection
from functools import cached_property

import numpy as np
import scipy.sparse

from pfjax.sparse.ordering import adjacency

# So few control nodes can all be eliminated last, where no outage can leave one without a pivot.
_FEW_CONTROLS = 32


class Wiring:
    """Collects the nodes and element groups of devices, in the order that they are assembled."""

    def __init__(self, from_bus: np.ndarray, to_bus: np.ndarray, buses: int) -> None:
        self._ends = from_bus, to_bus
        self._buses = buses
        self._controls: dict[int, list[int]] = {}
        self._followers: dict[int, list[int]] = {}
        self.size = buses
        self.groups: list[np.ndarray] = []

    def add_nodes(self, count: int) -> np.ndarray:
        """Number `count` new nodes."""
        self.size += count
        return np.arange(self.size - count, self.size)

    def add_group(self, *terminals: np.ndarray) -> np.ndarray:
        """Add a group of elements, and return its (element, terminal) nodes."""
        self.groups.append(np.stack(terminals, axis=1).astype(int))
        return self.groups[-1]

    def follows(self, node: int, buses: Collection[int]) -> None:
        """Declare that `node` has a pivot once these buses are eliminated."""
        self._followers[node] = list(buses)

    def controls(self, node: int, bus: int, acting_at: Collection[int]) -> int:
        """Declare that `node` controls `bus` from one of these buses. Returns the nearest."""
        path = self._shortest_path(bus, set(acting_at))
        # The neighbours give a way round when a branch of the path is open.
        around = [other for on_path in path for other in self._neighbours(on_path)]
        self._controls.setdefault(node, []).extend([*acting_at, *path, *around])
        return path[0]

    def delays(self) -> dict[int, list[int]]:
        """Which nodes each added node must be eliminated after."""
        if len(self._controls) <= _FEW_CONTROLS:
            everything = [node for node in range(self.size) if node not in self._controls]
            return self._followers | dict.fromkeys(self._controls, everything)
        return self._followers | self._controls

    @cached_property
    def _graph(self) -> scipy.sparse.csr_array:
        return adjacency(*self._ends, self._buses)

    def _neighbours(self, bus: int) -> list[int]:
        graph = self._graph
        return graph.indices[graph.indptr[bus] : graph.indptr[bus + 1]].tolist()

    def _shortest_path(self, source: int, goals: set[int]) -> list[int]:
        """From the nearest goal back to `source`. A library search would visit the whole grid."""
        came_from, queue = {source: source}, collections.deque([source])
        while queue:
            bus = queue.popleft()
            if bus in goals:
                path = [bus]
                while path[-1] != source:
                    path.append(came_from[path[-1]])
                return path
            for other in self._neighbours(bus):
                if other not in came_from:
                    came_from[other] = bus
                    queue.append(other)
        return [source]
