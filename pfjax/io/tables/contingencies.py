"""A user's list of contingencies."""

import os

import numpy as np

from pfjax.grid.model import Grid
from pfjax.io.tables.reader import Column, read_table
from pfjax.io.tables.studies import row_positions
from pfjax.security.outages import Outages

_TABLES = {"branch": "branches", "generator": "generators"}
_COLUMNS = (
    Column("outage", dtype=str, default=""),
    Column("kind", dtype=str, choices=_TABLES),
    Column("row", dtype=int),
)


def read_contingencies(path: str | os.PathLike[str], grid: Grid) -> Outages:
    """Read a table of `kind` (branch or generator) and `row`.

    Rows with the same text in the optional column `outage` go out together.
    """
    rows = read_table(path, _COLUMNS, sheet="contingencies")
    for table in _TABLES.values():
        row_positions(rows, "row", len(getattr(grid, table)), table, rows["kind"] == table)
    outages: dict[str | int, dict[str, list[int]]] = {}
    for line, (name, table) in enumerate(np.c_[rows["outage"], rows["kind"]].tolist()):
        outages.setdefault(name or line, {}).setdefault(table, []).append(rows["row"][line] - 1)
    return Outages.of(grid, outages.values())
