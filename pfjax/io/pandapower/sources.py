"""The external grids and generators of a pandapower network."""

from typing import Any

import numpy as np

from pfjax.grid import BusKind
from pfjax.io.draft import Draft
from pfjax.io.pandapower.branches import add_inner_buses
from pfjax.io.pandapower.elements import Elements


def add_units(
    draft: Draft, rows: Elements, bus: np.ndarray, kind: Any, where: Any = True, **columns: Any
) -> np.ndarray:
    """Add generators, and raise each running one's bus to `kind`."""
    np.maximum.at(draft["buses"]["kind"], bus, np.where(rows.flag() & where, kind, BusKind.PQ))
    shared = _limits(draft, rows) | {
        "name": rows.labels(),
        "base_mva": rows.number("sn_mva", 0),
        "participation": rows.number("slack_weight", 0),
        "in_service": rows.flag(),
    }
    return draft.add("generators", rows, where, bus=bus, **shared | columns)


def _limits(draft: Draft, rows: Elements) -> dict[str, np.ndarray]:
    return {
        f"{power}_{side}": rows.number(f"{side}_{power}_{unit}", sign * np.inf) / draft.base_mva
        for power, unit in (("p", "mw"), ("q", "mvar"))
        for side, sign in (("min", -1), ("max", 1))
    }


def add_sources(draft: Draft, grids: Elements, units: Elements) -> dict[str, np.ndarray]:
    """Returns the generator of each `ext_grid` and `gen`."""
    bus, running = grids.buses(draft), grids.flag()
    draft["buses"]["va"][bus[running]] = np.radians(grids.number("va_degree", 0))[running]
    kind = np.where(units.flag("slack", False), BusKind.SLACK, BusKind.PV)
    settings = {"p": units.power(draft, "p_mw"), "vm_set": units.number("vm_pu")}
    return {
        "ext_grid": add_units(draft, grids, bus, BusKind.SLACK, vm_set=grids.number("vm_pu")),
        "gen": add_units(draft, units, units.buses(draft), kind, **settings),
    }


def add_sources_behind_impedance(draft: Draft, rows: Elements, **columns: Any) -> None:
    """Add a new bus that gives no active power, behind each element's `r_ohm` and `x_ohm`."""
    if not len(rows):
        return
    bus, running = rows.buses(draft), rows.flag()
    inner = add_inner_buses(draft, rows, bus, kind=np.where(running, BusKind.PV, BusKind.ISOLATED))
    r, x = (rows.impedance(draft, name, bus) for name in ("r_ohm", "x_ohm"))
    ends = {"from_bus": bus, "to_bus": inner}
    draft.add("branches", rows, name=rows.labels(), r=r, x=x, closed=running, **ends)
    add_units(draft, rows, inner, BusKind.PV, p_min=0.0, p_max=0.0, **columns)


def add_static_generators(draft: Draft, rows: Elements, where: np.ndarray) -> np.ndarray:
    """Add fixed injections. Those that are not `controllable` have their output for limits."""
    free = rows.flag("controllable", False)
    columns = {"p": rows.power(draft, "p_mw"), "q": rows.power(draft, "q_mvar")}
    for name, limit in _limits(draft, rows).items():
        columns[name] = np.where(free, limit, columns[name[0]])
    return add_units(draft, rows, rows.buses(draft), BusKind.PQ, where, vm_set=np.nan, **columns)


def share_set_points(draft: Draft) -> None:
    """Give static generators the set point of their bus, so that they do not disturb it."""
    units, vm_set = draft["generators"], np.ones(len(draft["buses"]["id"]))
    is_static = np.isnan(units["vm_set"])
    holds = units["in_service"] & ~is_static
    vm_set[units["bus"][holds]] = units["vm_set"][holds]
    units["vm_set"][is_static] = vm_set[units["bus"][is_static]]
