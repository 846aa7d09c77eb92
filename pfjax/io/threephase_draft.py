"""A three-phase grid on its way from a file, built in volts, amperes, ohms and watts."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from pfjax.threephase.branches import inverse_among, winding_admittance
from pfjax.threephase.elements import GROUND, Nodes
from pfjax.threephase.model import ThreePhaseGrid
from pfjax.threephase.rows import from_rows
from pfjax.threephase.shapes import Shape

Node = tuple[str, int]

BASE_VA = 1e6  # of one phase
_FIRST_INTERNAL = 10_000  # conductor number
# These keep the no-load network from floating. The first is OpenDSS's own, which matters: it can
# resonate with the transformers' stray reactances, and so decides an unearthed bus's base.
_LINE_END_SIEMENS, _NODE_SIEMENS = 4.2e-8j, 1e-12


class PhaseDraft:
    """Collects rows in per unit. A bus with no entry in `base_volts` has a base of 1 V."""

    def __init__(self, base_volts: Mapping[str, float], nodes: Iterable[Node] = ()) -> None:
        self.base_volts = base_volts
        self.nodes: dict[Node, int] = {}
        self.rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.shapes: dict[str, Shape] = {}
        self.unreadable_shapes: set[str] = set()
        self._bases: list[float] = []
        self._internal = _FIRST_INTERNAL
        for bus, conductor in nodes:
            self.node(bus, conductor)

    def node(self, bus: str, conductor: int) -> int:
        """The position of a bus's conductor, which is added if it is new. 0 is ground."""
        if conductor == 0:
            return GROUND
        if (bus, conductor) not in self.nodes:
            self.nodes[bus, conductor] = len(self.nodes)
            self._bases.append(self.base_volts.get(bus, 1.0))
        return self.nodes[bus, conductor]

    def internal_node(self, bus: str) -> int:
        """A new node with this bus's base, which reports leave out."""
        self._internal += 1
        return self.node(bus, self._internal)

    def base(self, start: int, end: int = GROUND) -> float:
        """The base voltage of a port."""
        node = start if start >= 0 else end
        return self._bases[node] if node >= 0 else 1.0

    def bases(self, starts: Sequence[int], ends: Sequence[int]) -> np.ndarray:
        """The base voltage of each port. One from ground to ground takes that of the others."""
        bases = np.array([self.base(*port) for port in zip(starts, ends, strict=True)])
        return np.where(np.maximum(starts, ends) < 0, bases.max(), bases)

    def add(self, table: str, **row: Any) -> int:
        """Add a row that is already in per unit, and return its position."""
        self.rows[table].append(row)
        return len(self.rows[table]) - 1

    def line(
        self,
        starts: Sequence[int],
        ends: Sequence[int],
        z: np.ndarray,
        y: Any = 0.0,
        amperes: float = np.inf,
        **row: Any,
    ) -> int:
        """Add a line with the series impedance `z` and the total charging admittance `y`."""
        bases = self.bases(starts, ends)
        ohms = np.outer(bases, bases) / BASE_VA
        z, y = z / ohms, y * ohms
        rating = amperes * bases.max() / BASE_VA if amperes > 0 else np.inf
        values = {"r": z.real, "x": z.imag, "g": y.real, "b": y.imag, "rating": rating}
        return self.add("lines", from_node=starts, to_node=ends, **values, **row)

    def shunt(self, start: int, end: int, y: complex, **row: Any) -> int:
        """Add an admittance between two nodes."""
        y = y * self.base(start, end) ** 2 / BASE_VA
        return self.add("shunts", from_node=start, to_node=end, g=y.real, b=y.imag, **row)

    def load(self, table: str, start: int, end: int, va: complex, volts: float, **row: Any) -> int:
        """Add a row of the loads or generators, which has the power `va` at its rated `volts`."""
        power, rated = va / BASE_VA, volts / self.base(start, end)
        ends = {"from_node": start, "to_node": end}
        return self.add(table, **ends, p=power.real, q=power.imag, vm_rated=rated, **row)

    def charged_nodes(self) -> np.ndarray:
        """Whether conductors and windings join each node to a line that has capacitance."""
        earth = len(self.nodes)
        links = [(earth, earth)]
        for row in self.rows["transformers"]:
            links += zip(row["from_node"], row["to_node"], strict=True)
        for row in self.rows["lines"]:
            closed = np.broadcast_to(row.get("closed", True), len(row["r"]))
            ports = [(row["from_node"][i], row["to_node"][i]) for i in np.flatnonzero(closed)]
            links += ports + [(start, earth) for start, _ in ports if row["b"].any()]
        pairs = np.transpose([pair for pair in links if GROUND not in pair])
        graph = scipy.sparse.coo_array(
            (np.ones(pairs.shape[1]), tuple(pairs)), shape=(earth + 1,) * 2
        )
        section = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        return section[:earth] == section[earth]

    def no_load_voltages(self) -> np.ndarray:
        """Each node's voltage with the lines, transformers and sources alone."""
        size = len(self.nodes)
        places, entries = (
            [np.tile(np.arange(size), (2, 1))],
            [np.full(size, _NODE_SIEMENS / BASE_VA)],
        )
        injected = np.zeros(size + 1, complex)

        def stamp(starts: Sequence[int], ends: Sequence[int], y: np.ndarray) -> None:
            nodes = np.append(starts, ends) % (size + 1)
            places.append(np.stack([np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes))]))
            half = np.hstack([y, -y])
            entries.append(np.append(half, -half))

        for row in self.rows["lines"]:
            closed = np.broadcast_to(row.get("closed", True), len(row["r"]))
            stamp(
                row["from_node"],
                row["to_node"],
                inverse_among(row["r"] + 1j * row["x"], closed, np),
            )
            ends = np.append(row["from_node"], row["to_node"]) % (size + 1)
            places.append(np.stack([ends, ends]))
            entries.append(np.full(len(ends), _LINE_END_SIEMENS / BASE_VA))
        for row in self.rows["transformers"]:
            turns = row["vm_rated"] * row["tap"]
            y = winding_admittance(np.linalg.inv(row["r"] + 1j * row["x"]), np)
            stamp(row["from_node"], row["to_node"], y / np.outer(turns, turns))
            for ends in (row["from_node"], row["to_node"]):
                stamp(ends, [GROUND] * len(turns), np.diag(1j * row["b_ground"]))
        for row in self.rows["sources"]:
            y = np.linalg.inv(row["r"] + 1j * row["x"]) * row["in_service"]
            stamp(row["node"], [GROUND] * len(y), y)
            np.add.at(injected, row["node"], y @ (row["vm"] * np.exp(1j * row["va"])))
        matrix = scipy.sparse.csc_array(
            (np.concatenate(entries), tuple(np.hstack(places))), shape=(size + 1, size + 1)
        )
        return scipy.sparse.linalg.splu(matrix[:size, :size]).solve(injected[:size])

    def grid(self, start: Any = 0.0, **settings: Any) -> ThreePhaseGrid:
        """The validated grid, whose nodes have the complex voltages `start`."""
        phase = np.array([conductor for _, conductor in self.nodes])
        nodes = Nodes(
            bus_id=[bus for bus, _ in self.nodes],
            phase=phase,
            base_kv=np.array(self._bases) / 1e3,
            internal=phase > _FIRST_INTERNAL,
            vm=np.abs(start),
            va=np.angle(start),
        )
        types = ThreePhaseGrid.__annotations__
        tables: Any = {name: from_rows(types[name], rows) for name, rows in self.rows.items()}
        settings |= {"base_mva": BASE_VA / 1e6, "shapes": self.shapes}
        return ThreePhaseGrid(nodes=nodes, **tables, **settings)
