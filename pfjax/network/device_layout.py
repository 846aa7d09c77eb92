"""Where the HVDC and FACTS devices' unknowns are, found on the host.

The devices' vector has the (angle, magnitude) of each bus with a terminal, then every table's
unknowns row by row, then the voltages of the DC buses.
"""

from typing import NamedTuple, Self

import numpy as np

from pfjax.grid.device import AbstractSeriesDevice
from pfjax.grid.model import Grid
from pfjax.network.wiring import Wiring
from pfjax.numerics.roots.assembly import block_places
from pfjax.numerics.roots.embedding import Embedding


class Places(NamedTuple):
    """Where one table's rows are. The arrays are on the host."""

    buses: np.ndarray  # (row, AC terminal), among the grid's
    own: np.ndarray  # (row, unknown), in the devices' vector
    dc: np.ndarray  # (row, DC terminal), likewise
    entries: np.ndarray  # (row, entry): all that `device_residual` takes


class Placement(NamedTuple):
    """Where all tables are."""

    ports: np.ndarray
    tables: dict[str, Places]
    dc_buses: int
    size: int  # of the unknowns and DC voltages, padded to be even

    @classmethod
    def of(cls, grid: Grid) -> Self:
        """It depends on the labels alone."""
        devices = dict(sorted(grid.devices.items()))
        buses = {kind: rows.buses(grid.branches) for kind, rows in devices.items()}
        ports = np.unique(np.concatenate([each.ravel() for each in buses.values()]))
        ids = np.unique(np.concatenate([rows.dc_buses().ravel() for rows in devices.values()]))
        unknowns = sum(len(rows) * len(rows.unknowns) for rows in devices.values())
        first, tables = 2 * len(ports), {}
        for kind, rows in devices.items():
            own = np.arange(len(rows) * len(rows.unknowns)).reshape(len(rows), len(rows.unknowns))
            dc = 2 * len(ports) + unknowns + np.searchsorted(ids, rows.dc_buses())
            ac = 2 * np.searchsorted(ports, buses[kind]).repeat(2, axis=1)
            ac[:, 1::2] += 1
            tables[kind] = Places(buses[kind], first + own, dc, np.hstack([ac, first + own, dc]))
            first += own.size
        size = unknowns + len(ids)
        # With no spare entry there may be no shared node, and jaxlib 0.10 then fails to compile.
        return cls(ports, tables, len(ids), size + 2 - size % 2)

    @property
    def first_dc(self) -> int:
        """The entry of the first DC bus."""
        return 2 * len(self.ports) + sum(places.own.size for places in self.tables.values())


def embed_devices(grid: Grid, wiring: Wiring) -> Embedding:
    """Add the devices and the DC buses to the network's matrix, as its last nodes."""
    placement, network = Placement.of(grid), block_places(wiring.groups, wiring.size)
    tables, first = placement.tables.values(), 2 * len(placement.ports)
    width = max(places.buses.shape[1] + places.dc.shape[1] for places in tables)
    pairs = max(1, *((places.own.shape[1] + 1) // 2 for places in tables))
    dc_nodes = wiring.add_nodes(first + placement.size - placement.first_dc)
    nodes, own, entries = [], [], []
    for kind, places in placement.tables.items():
        (count, ac), unknowns = places.buses.shape, places.own.shape[1]
        ends = np.hstack([places.buses, dc_nodes[places.dc - placement.first_dc]])
        added = wiring.add_nodes(count * pairs).reshape(count, pairs)
        on_branch = isinstance(grid.devices[kind], AbstractSeriesDevice)
        for terminals, row in zip(ends.tolist(), added.tolist(), strict=True):
            for node in row:
                if on_branch or len(set(terminals[:ac])) < 2:
                    wiring.follows(node, terminals)
                    continue
                for bus in terminals[1:ac]:  # it may hold any of them from its first
                    wiring.controls(node, bus, [terminals[0], *terminals[ac:]])
        nodes.append(np.hstack([ends, ends[:, :1].repeat(width - ends.shape[1], axis=1), added]))
        padding = np.full((count, 2 * pairs - unknowns), placement.size)
        own.append(np.hstack([places.own - first, padding]))
        used = np.r_[: 2 * ac, 2 * width : 2 * width + unknowns, 2 * ac : 2 * ends.shape[1] : 2]
        entries.append((count, used))
    return Embedding.of(network, np.vstack(nodes), np.vstack(own), entries, wiring.delays())
