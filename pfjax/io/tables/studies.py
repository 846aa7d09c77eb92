"""Tables that a study takes beside its grid: outage data and classical machines."""

import os
from typing import Any, NamedTuple

import numpy as np

from pfjax.grid import Grid
from pfjax.io.psse.dyr import machine_rows
from pfjax.io.tables.reader import Column, Rows, read_table

_OUTAGES = (
    Column("kind", dtype=str, choices={"generator": "generator", "branch": "branch"}),
    Column("row", dtype=int),
    Column("failures", "per_year", minimum=0),
    Column("repair", "hours", minimum=0, aliases=("repair_h",)),
)
_MACHINES = (
    Column("bus", dtype=int),
    Column("id", dtype=str, default="1"),
    Column("h", "s", minimum=0),
    Column("d", "pu", default=0.0),
    Column("xd_transient", "pu", minimum=0),
)


class OutageData(NamedTuple):
    """One entry for each generator and branch of the grid. One that never fails has zeros."""

    generator_failures_per_year: np.ndarray
    generator_repair_hours: np.ndarray
    branch_failures_per_year: np.ndarray
    branch_repair_hours: np.ndarray


class MachineData(NamedTuple):
    """Classical machines, in the table's order. Values are on each generator's MVA base."""

    generator: np.ndarray  # positions in `grid.generators`
    h_s: np.ndarray
    d: np.ndarray
    xd_transient: np.ndarray


def refuse_repeats(rows: Rows, keys: np.ndarray, what: str) -> None:
    """Raise at the first row whose key an earlier row has."""
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    earlier = np.array(rows.lines, int)[first[group]]
    message = f"this {what} is already in row {{}}. Remove one of the two."
    rows.refuse(first[group] != np.arange(len(keys)), message, earlier)


def row_positions(rows: Rows, name: str, size: int, table: str, where: Any = True) -> np.ndarray:
    """A column of rows counted from 1, as positions in a table of `size` rows."""
    faulty = ((rows[name] < 1) | (rows[name] > size)) & where
    message = f"{name} is {{}}, but the case has {size} {table}. Count their rows from 1."
    rows.refuse(faulty, message, rows[name])
    return rows[name] - 1


def read_outages(path: str | os.PathLike[str], grid: Grid) -> OutageData:
    """Read a table of `kind` (generator or branch), `row`, `failures_per_year`, `repair_hours`."""
    rows = read_table(path, _OUTAGES, sheet="outages")
    refuse_repeats(rows, 2 * rows["row"] + (rows["kind"] == "branch"), "element")
    columns = []
    for kind, table in (("generator", "generators"), ("branch", "branches")):
        size, chosen = len(getattr(grid, table)), rows["kind"] == kind
        position = row_positions(rows, "row", size, table, chosen)[chosen]
        for name in ("failures", "repair"):
            columns.append(np.bincount(position, rows[name][chosen], size).astype(float))
    return OutageData(*columns)


def read_machines(path: str | os.PathLike[str], grid: Grid) -> MachineData:
    """Read a table of `bus`, `id`, `h_s`, `d_pu` and `xd_transient_pu`.

    `id` is a generator's name. Generators without names are 1, 2, ... in their order on a bus.
    """
    rows, known = read_table(path, _MACHINES, sheet="machines"), machine_rows(grid)
    names = [name.upper().removesuffix(".0").removesuffix(",0") for name in rows["id"].tolist()]
    generator = np.array([known.get(key, -1) for key in zip(rows["bus"], names, strict=True)])
    message = "the case has no generator at bus {} with id {}. Correct or remove the row."
    rows.refuse(generator < 0, message, rows["bus"], rows["id"])
    refuse_repeats(rows, generator, "machine")
    return MachineData(generator, rows["h"], rows["d"], rows["xd_transient"])
