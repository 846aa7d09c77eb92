"""Data that is valid, but so unusual that it is probably a slip."""

from typing import Any

import numpy as np

from pfjax.grid.elements import holding_voltage
from pfjax.grid.model import Grid
from pfjax.grid.validation import describe

_LISTED = 3


def suspect_data(grid: Grid) -> list[str]:
    """One sentence for each of the worst few elements of each kind of doubt."""
    found: list[str] = []

    def flag(table: str, excess: Any, text: str, *values: Any) -> None:
        excess = np.nan_to_num(np.asarray(excess, float), nan=np.inf)
        rows = [row for row in np.argsort(-excess, kind="stable") if excess[row] > 0]
        for row in rows[:_LISTED]:
            doubt = text.format(*(column[row] for column in values))
            found.append(f"{describe(grid.tables(), table, row)} {doubt}")
        if len(rows) > _LISTED:
            found.append(f"so do {len(rows) - _LISTED} more {table}")

    for name, rows in grid.tables().items():
        for field, column in rows.columns().items():
            if column.dtype is float and column.ndim == 1:
                flag(name, np.isnan(getattr(rows, field)), f"has {field} = NaN")

    lines, units, loads, base = grid.branches, grid.generators, grid.loads, grid.base_mva
    closed, running = np.asarray(lines.closed), np.asarray(units.in_service)
    z, tap = np.hypot(lines.r, lines.x), np.asarray(lines.tap)
    flag("branches", closed & (z == 0) & ~lines.tie, "has zero impedance, and is not marked a tie")
    flag("branches", closed * (z - 10), "has an impedance of {:.3g} pu; is it in ohms?", z)
    flag("branches", closed * (abs(tap - 1) - 0.3), "has a tap ratio of {:.3g}", tap)
    shift = np.degrees(lines.shift)
    flag("branches", closed * (abs(shift) - 180), "shifts by {:.4g}°; mind the unit", shift)

    kind, vm_set = np.asarray(grid.buses.kind), np.asarray(units.vm_set)
    holding = np.asarray(holding_voltage(units, kind))
    flag("generators", holding * (abs(vm_set - 1) - 0.2), "is set to hold {:.3g} pu", vm_set)
    flag("generators", holding & np.greater(units.q_min, units.q_max), "has q_min above q_max")

    # Even from stiff neighbours, a bus cannot take more than half its branches' admittance.
    strength = np.zeros(len(kind))
    for end in (lines.from_bus, lines.to_bus):
        np.add.at(strength, end, closed / np.maximum(z, 1e-9))
    power = np.hypot(loads.p, loads.q) * np.asarray(loads.in_service)
    fed = (strength > 0) & ~np.isin(np.arange(len(kind)), units.bus[running])
    most = np.where(fed, strength / 2, np.inf)[loads.bus]
    text = "draws {:,.4g} MVA, but its branches can carry about {:,.4g}"
    flag("loads", power / most - 1, text, power * base, most * base)

    demand = np.asarray(loads.p)[np.asarray(loads.in_service)].sum() * base
    capacity = np.asarray(units.p_max)[running].sum() * base
    if demand > capacity > 0:
        found.append(f"the load of {demand:,.5g} MW exceeds the units' {capacity:,.5g} MW")
    return found
