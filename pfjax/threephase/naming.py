"""The static part of a three-phase grid that a result needs, to speak in the user's names."""

import dataclasses
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from pfjax.grid.results import AbstractNaming
from pfjax.grid.table import Labels
from pfjax.threephase.model import ThreePhaseGrid


@dataclasses.dataclass(frozen=True)
class Naming(AbstractNaming):
    """Indexing it by a table's name gives that table's labels."""

    base_mva: float
    tables: tuple[tuple[str, Labels], ...]

    @classmethod
    def of(cls, grid: ThreePhaseGrid) -> Self:
        """The naming of this grid."""
        labels = tuple((name, rows.labels) for name, rows in grid.tables().items())
        return cls(grid.origin.name, grid.base_mva, labels)

    def __getitem__(self, table: str) -> Labels:
        return dict(self.tables)[table]

    @cached_property
    def node_names(self) -> np.ndarray:
        """`bus.conductor` for each node, and then blanks for absent and grounded terminals."""
        nodes = self["nodes"]
        names = [
            f"{bus}.{phase}" for bus, phase in zip(nodes["bus_id"], nodes["phase"], strict=True)
        ]
        return np.array([*names, "", "ground"])

    @cached_property
    def three_phase_buses(self) -> tuple[np.ndarray, np.ndarray]:
        """The ids of the buses that have phases 1, 2 and 3, and those nodes."""
        nodes = self["nodes"]
        buses: dict[str, list[int]] = {}
        for node in np.flatnonzero(np.isin(nodes["phase"], [1, 2, 3]) & ~nodes["internal"]):
            buses.setdefault(nodes["bus_id"][node], [-1] * 3)[nodes["phase"][node] - 1] = int(node)
        whole = {bus: phases for bus, phases in buses.items() if min(phases) >= 0}
        return np.array(list(whole), str), np.array(list(whole.values()), int).reshape(-1, 3)

    def distances(self) -> tuple[np.ndarray, str]:
        """How far each node's bus is from a source, and the unit: km, or else line sections."""
        _, bus = np.unique(self["nodes"]["bus_id"], return_inverse=True)
        lengths = self["lines"]["length_km"]
        known = lengths.any()
        spans: dict[tuple[int, int], float] = {}
        for table in ("lines", "transformers", "banks"):
            rows = self[table]
            for row, ends in enumerate(np.hstack([rows["from_node"], rows["to_node"]])):
                length = (lengths[row] if known else 1.0) if table == "lines" else 0.0
                buses = bus[ends[ends >= 0]].tolist()
                for other in buses:
                    # A sparse graph takes a length of zero for no link at all.
                    spans[buses[0], other] = max(length, 1e-9)
        places = np.array(list(spans), np.int32).reshape(-1, 2).T
        graph = scipy.sparse.csr_array((list(spans.values()), tuple(places)), (bus.max() + 1,) * 2)
        machines = self["machines"]
        roots = np.append(self["sources"]["node"], machines["node"][machines["slack"]])
        far = scipy.sparse.csgraph.dijkstra(
            graph, directed=False, indices=bus[roots[roots >= 0]], min_only=True
        )
        return far[bus], "km" if known else "line sections"
