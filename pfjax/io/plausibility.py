"""Data that is valid, but probably not what was meant."""

from collections.abc import Iterator

import jax
import numpy as np

from pfjax.grid import BusKind, Grid
from pfjax.grid.elements import AnyArray, holding_voltage
from pfjax.grid.equipment import inner_buses
from pfjax.grid.islands import island_references
from pfjax.grid.validation import describe
from pfjax.io.remarks import listing

_USUAL_RATIOS = (0.75, 1.3)
_USUAL_VOLTAGES = (0.85, 1.2)
_TINY_IMPEDANCE = 1e-6
_SLIGHT = 1e-6  # pu, for the rounding of stored values


def doubts(grid: Grid) -> list[str]:
    """One sentence for each kind of doubtful data, naming the first elements that have it."""
    reference = np.asarray(island_references(grid))
    grid = jax.device_get(grid)
    tables, found = grid.tables(), []
    for table, faulty, fault in _rules(grid, reference):
        if len(rows := np.flatnonzero(faulty).tolist()):
            names = [describe(tables, table, row) for row in rows[:6]] + rows[6:]
            found.append(f"{fault}: {listing(names)}.")
    return found


def _rules(grid: Grid, reference: np.ndarray) -> Iterator[tuple[str, AnyArray, str]]:
    buses, units, lines, loads = grid.buses, grid.generators, grid.branches, grid.loads
    in_service, live = buses.kind != BusKind.ISOLATED, reference >= 0
    running = units.in_service & live[units.bus]
    drawing = loads.in_service & ((loads.p != 0) | (loads.q != 0))

    def by_island(bus: np.ndarray, values: AnyArray) -> np.ndarray:
        return np.bincount(reference[bus] + 1, values, len(buses) + 1)[1:]

    yield "buses", in_service & ~live & ~inner_buses(grid), "No path to a slack bus, so dead"
    yield "loads", drawing & ~live[loads.bus], "In service on a dead bus, so not supplied"
    yield "generators", units.in_service & ~running, "In service on a dead bus, so idle"
    is_reference = reference == np.arange(len(buses))
    yield "buses", is_reference & (is_reference.sum() > 1), "Separate islands, each solved from"
    is_slack = live & (buses.kind == BusKind.SLACK)
    shared = (by_island(np.arange(len(buses)), is_slack) > 1)[reference]
    yield "buses", is_slack & shared, "Several slack buses in one island, each holding its angle"
    capacity = by_island(units.bus, np.where(running, units.p_max, 0))
    short = by_island(loads.bus, loads.p * drawing) > capacity + _SLIGHT
    yield (
        "buses",
        short,
        "More load than the running units can give (is it in kW?), in the island of",
    )
    yield "buses", buses.vm_min > buses.vm_max, "The voltage limits are the wrong way round"

    crossed = (units.p_min > units.p_max) | (units.q_min > units.q_max)
    yield "generators", units.in_service & crossed, "A lower limit is above the upper"
    outside = (units.p < units.p_min - _SLIGHT) | (units.p > units.p_max + _SLIGHT)
    scheduled = running & ~crossed & ~is_slack[units.bus]
    yield "generators", scheduled & outside, "The scheduled MW is outside the limits"
    holds = running & holding_voltage(units, buses.kind)
    yield "generators", holds & _beyond(units.vm_set, _USUAL_VOLTAGES), "Unusual voltage set point"

    closed = lines.closed & live[lines.from_bus] & live[lines.to_bus] & ~lines.tie
    z, kv = np.hypot(lines.r, lines.x), buses.base_kv[[lines.from_bus, lines.to_bus]]
    yield "branches", closed & (z < _TINY_IMPEDANCE), "Almost no impedance, so better a bus tie"
    yield "branches", closed & (lines.r < 0), "Negative resistance, as only equivalents have"
    yield "branches", closed & _beyond(lines.tap, _USUAL_RATIOS), "Unusual tap ratio"
    charged = (kv > 0).all(0) & (np.abs(kv[0] - kv[1]) > 0.15 * kv.max(0)) & (lines.b > 0)
    yield "branches", closed & charged, "Line charging between buses of different base kV"
    # A branch of impedance z carries at most about 1/z.
    yield "branches", closed & (z * _load_at_a_dead_end(grid) > 1), (
        "Too high an impedance for the load that it alone feeds (is it in ohms?)"
    )  # fmt: skip
    yield "branches", closed & (lines.angle_min > lines.angle_max), "The angle limits are crossed"


def _beyond(values: AnyArray, limits: tuple[float, float]) -> AnyArray:
    return (values < limits[0]) | (values > limits[1])


def _load_at_a_dead_end(grid: Grid) -> np.ndarray:
    """For each branch, the load of an end that has no other branch and no unit."""
    lines, loads, units, size = grid.branches, grid.loads, grid.generators, len(grid.buses)
    ends = np.array([lines.from_bus, lines.to_bus])
    feeds = np.bincount(np.append(ends[:, lines.closed], units.bus[units.in_service]), None, size)
    load = np.abs(np.bincount(loads.bus, loads.p * loads.in_service, size))
    return np.where(feeds == 1, load, 0)[ends].max(0)
