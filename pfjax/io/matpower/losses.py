"""What of a grid a MATPOWER case cannot hold."""

from typing import Any

import numpy as np

from pfjax.grid import Grid
from pfjax.io.matlab.literals import LINE_BREAKS


def losses(grid: Grid) -> list[str]:
    """One sentence for each kind of thing that writing the grid changes or leaves out."""
    loads, shunts, units, branches = grid.loads, grid.shunts, grid.generators, grid.branches
    is_remote = (units.regulated_bus >= 0) & (units.regulated_bus != units.bus)
    has_impedance = _any_set(branches, "r", "x")
    has_angle_limit = _any_set(branches, "angle_min", "angle_max")
    names = [*grid.buses.name, *units.name, *branches.name]
    affected: dict[str, Any] = {
        "ZIP loads become constant power": _any_set(
            loads, "p_current", "p_impedance", "q_current", "q_impedance"
        ),
        "Branch conductances and end shunts become bus shunts, if closed": _any_set(
            branches, "g", "g_from", "b_from", "g_to", "b_to"
        ),
        "Units that regulate a remote bus hold their set point at their own": is_remote,
        "Source impedances of units are left out": _any_set(units, "r_source", "x_source"),
        "Ties with an impedance become ordinary branches": branches.tie & has_impedance,
        "Ties get r = x = 0, which pfjax reads but MATPOWER cannot solve": ~has_impedance,
        "Angle limits that are both 0 become no limit": ~has_angle_limit,
        "Circuit ids are left out": branches.circuit != "",
        "Bus ids below 1 are kept, but MATPOWER refuses them": grid.buses.id < 1,
        "Control characters in names become blanks": [bool(LINE_BREAKS.search(n)) for n in names],
    }
    for kind, rows in (("Loads", loads), ("Shunts", shunts)):
        in_service = np.asarray(rows.in_service)
        bus = rows.bus[in_service]
        affected[f"{kind} out of service are left out"] = ~in_service
        affected[f"{kind} that share a bus are added up"] = np.bincount(bus)[bus] > 1
        affected[f"{kind} lose their names"] = rows.name != ""
    for name, table in grid.tables().items():
        every = np.ones(len(table), bool)
        if name == "scheduled_link":
            affected |= _of_links(table)
        elif name in grid.devices:
            affected[f"The {name} devices are left out, so the power flow differs"] = every
        elif name not in _WRITTEN:
            affected[f"The {name.replace('_', ' ')} are left out"] = every
    return [f"{what} ({np.sum(which)})." for what, which in affected.items() if np.any(which)]


def _of_links(links: Any) -> dict[str, np.ndarray]:
    by_mvar = (links.from_control != "voltage") | (links.to_control != "voltage")
    return {
        "Scheduled links become a dcline table, which is read only on request": links.in_service,
        "Scheduled links hold the voltage at both ends": by_mvar,
        "Scheduled links lose their names": links.name != "",
    }


_WRITTEN = ("buses", "generators", "branches", "loads", "shunts", "costs", "reactive_costs")


def _any_set(rows: Any, *columns: str) -> np.ndarray:
    return np.any([np.asarray(getattr(rows, column)) != 0 for column in columns], axis=0)
