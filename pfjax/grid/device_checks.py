"""Set points that no device can follow, found on the host. Each fault names its device."""

from collections.abc import Iterator
from typing import Any, Protocol

import jax
import numpy as np

from pfjax.errors import CaseError, ElementError
from pfjax.grid.device import AbstractDevice, AbstractSeriesDevice
from pfjax.grid.elements import Branches, Buses, BusKind, Generators
from pfjax.grid.validation import describe


class _Grid(Protocol):
    """What these checks read of a `Grid`, which calls them."""

    buses: Buses
    branches: Branches
    generators: Generators
    devices: dict[str, Any]

    def tables(self) -> dict[str, Any]: ...


_Found = Iterator[tuple[str, int, str]]  # the kind, the row and the fault


def check_devices(grid: _Grid) -> None:
    """Raise `CaseError` at the first fault. Of a traced grid only the structure is checked."""
    for kind, rows in grid.devices.items():
        if not isinstance(rows, AbstractDevice) or rows.kind != kind or not len(rows):
            raise CaseError(
                f"devices[{kind!r}] is {rows!r}. Give a table of devices with at least one row, "
                "under its own kind, as grid.add_devices does."
            )
    for error in device_faults(grid):
        raise error


def device_faults(grid: _Grid) -> Iterator[ElementError]:
    """Every fault of the grid's devices."""
    if not grid.devices:
        return
    found = list(_misplaced(grid))
    if not found and not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(grid)):
        with jax.ensure_compile_time_eval():
            for check in (_own_faults, _rival_controllers, _captive_flows, _dc_voltages):
                found += check(grid)
    for kind, row, fault in found:
        yield ElementError(f"{describe(grid.tables(), kind, row)} {fault}", kind, int(row))


def connected(size: int, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """A number for each node, which nodes that these edges connect have in common."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)[1]


def _series(grid: _Grid) -> list[AbstractSeriesDevice]:
    return [rows for rows in grid.devices.values() if isinstance(rows, AbstractSeriesDevice)]


def _misplaced(grid: _Grid) -> _Found:
    taken: dict[int, str] = {}
    for rows in _series(grid):
        for row, branch in enumerate(rows.branch):
            if grid.branches.tie[branch]:
                yield rows.kind, row, "is on a bus tie. Give the branch a reactance."
            if branch in taken:
                yield rows.kind, row, f"shares its branch with {taken[branch]}. Split the branch."
            taken[branch] = f"{rows.kind} {row + 1}"


def _own_faults(grid: _Grid) -> _Found:
    for kind, rows in grid.devices.items():
        for name in rows.columns():
            other = name.replace("_min", "_max")
            if other != name and other in rows.columns():
                for row in np.flatnonzero(np.greater(getattr(rows, name), getattr(rows, other))):
                    yield kind, int(row), f"has {name} above {other}. Give the lowest first."
        for faulty, fault in rows.faults(grid):
            for row in np.flatnonzero(np.asarray(faulty) & np.asarray(rows.in_service)):
                yield kind, int(row), fault


def _regulating_units(grid: _Grid, *kinds: BusKind) -> np.ndarray:
    units = grid.generators
    on_kind = np.isin(np.asarray(grid.buses.kind)[units.bus], kinds)
    return np.flatnonzero(np.asarray(units.in_service) & np.asarray(units.holds_voltage) & on_kind)


def _rival_controllers(grid: _Grid) -> _Found:
    units, branches, tables = grid.generators, grid.branches, grid.tables()
    tied = branches.tie & np.asarray(branches.closed)
    cluster = connected(len(grid.buses), branches.from_bus[tied], branches.to_bus[tied])
    target = np.where(units.regulated_bus < 0, units.bus, units.regulated_bus)
    holder = {
        cluster[target[row]]: ("generators", int(row))
        for row in _regulating_units(grid, BusKind.PV, BusKind.SLACK)
    }
    for kind, rows in grid.devices.items():
        for terminal, holds in rows.held_voltages():
            bus = rows.buses(branches)[:, terminal]
            for row in np.flatnonzero(np.asarray(holds) & np.asarray(rows.in_service)):
                if rival := holder.get(cluster[bus[row]]):
                    fault = (
                        f"and {describe(tables, *rival)} both hold the voltage of bus "
                        f"{grid.buses.id[bus[row]]}. Give the device a slope, or another control."
                    )
                    yield kind, int(row), fault
                holder[cluster[bus[row]]] = kind, int(row)


def _captive_flows(grid: _Grid) -> _Found:
    """Flow set points on branches that alone, or together, cut some buses off from every slack."""
    branches, size = grid.branches, len(grid.buses)
    live = np.asarray(grid.buses.kind) != BusKind.ISOLATED
    free = np.asarray(branches.closed) & live[branches.from_bus] & live[branches.to_bus]
    slack = grid.generators.bus[_regulating_units(grid, BusKind.SLACK)]

    def joins_its_ends(branch: int) -> bool:
        start = np.append(branches.from_bus[free], slack[:-1])
        part = connected(size, start, np.append(branches.to_bus[free], slack[1:]))
        return bool(part[branches.from_bus[branch]] == part[branches.to_bus[branch]])

    for rows in _series(grid):
        for row in np.flatnonzero(np.asarray(rows.holds_flow()) & np.asarray(rows.in_service)):
            if free[branch := rows.branch[row]]:
                free[branch] = False
                if not joins_its_ends(branch):
                    fault = (
                        "is to hold a flow that the loads decide: its branch is radial, or devices "
                        "hold every other way round. Give it a fixed setting."
                    )
                    yield rows.kind, int(row), fault


def _dc_voltages(grid: _Grid) -> _Found:
    """DC grids whose voltage no converter sets, or two do."""
    tables = [rows for rows in grid.devices.values() if rows.dc_terminals]
    if not tables:
        return
    ids = np.unique(np.concatenate([rows.dc_buses().ravel() for rows in tables]))
    ends = np.searchsorted(ids, np.vstack([rows.dc_buses()[:, [0, -1]] for rows in tables]))
    names = [(rows.kind, row) for rows in tables for row in range(len(rows))]
    on, sets, stiff = np.hstack(
        [[rows.in_service, rows.sets_dc_voltage(), rows.is_dc_stiff()] for rows in tables]
    )
    converters = on & (ends[:, 0] == ends[:, 1])
    # A setter or line that is out of service blocks its grid, which is no fault of the set points.
    part = connected(len(ids), *ends.T)[ends[:, 0]]
    for floating in np.setdiff1d(part[converters], part[sets]):
        fault = (
            "is on a DC grid in which every converter fixes its current or power, so nothing "
            "sets the DC voltage. Give one of them control='voltage'."
        )
        yield *names[np.argmax(converters & (part == floating))], fault
    joined = connected(len(ids), *ends[on & stiff].T)[ends[:, 0]]
    holder: dict[int, tuple[str, int]] = {}
    for each in np.flatnonzero(converters & stiff):
        if (rival := holder.setdefault(joined[each], names[each])) != names[each]:
            fault = (
                f"and {describe(grid.tables(), *rival)} both hold one DC voltage. "
                "Give one of them a droop, or another control."
            )
            yield *names[each], fault
