"""What follows from the way that a pandapower network is connected."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from pfjax.grid import BusKind
from pfjax.io.draft import Draft
from pfjax.io.islands import components, conducting, graph
from pfjax.io.remarks import listing

_CLOCK_HOUR = np.pi / 6


def stop_islands_without_a_slack(draft: Draft) -> None:
    units, island, kind = draft["generators"], components(draft), draft["buses"]["kind"]
    if not (kind == BusKind.SLACK).any():
        raise draft.source.error("there is no slack. Add an ext_grid, or set slack on a gen.")
    supplied = np.isin(island, island[kind == BusKind.SLACK])
    holds = units["in_service"] & units["holds_voltage"]
    if (stopped := holds & (~supplied & (kind == BusKind.PV))[units["bus"]]).any():
        units["in_service"][stopped] = False
        draft.source.warn(
            f"As in runpp, {listing(units['name'][stopped])} does not run: its island has no slack."
        )


def spread_angles(draft: Draft) -> None:
    """Store, as a start, each slack's angle turned by the vector groups on the way from it."""
    buses, used = draft["buses"], conducting(draft)
    start, end, shift = (draft["branches"][name][used] for name in ("from_bus", "to_bus", "shift"))
    slacks, root = np.flatnonzero(buses["kind"] == BusKind.SLACK), len(buses["id"])
    parents = np.concatenate([start, end, np.full(len(slacks), root)])
    children = np.concatenate([end, start, slacks])
    delay = _CLOCK_HOUR * np.round(shift / _CLOCK_HOUR)
    steps = np.concatenate([-delay, delay, buses["va"][slacks]])
    step = dict(zip(zip(parents.tolist(), children.tolist(), strict=True), steps, strict=True))
    order, parent = breadth_first_order(graph(parents, children, root + 1), root)
    angles = np.zeros(root + 1)
    for bus in order[1:].tolist():
        angles[bus] = angles[parent[bus]] + step[parent[bus], bus]
    buses["va"] = angles[:-1]
