"""pfjax's own tables: the columns of a grid, with users' ids and units."""

import dataclasses
from typing import Any, NamedTuple

from pfjax.grid import BusKind
from pfjax.grid.user_tables import user_unit
from pfjax.io.draft import CLASSES, defaults
from pfjax.io.tables.reader import VERSION_COLUMN, Column

VERSION = 2  # it only adds columns and tables to version 1, whose defaults mean what that did
CASE = (
    VERSION_COLUMN,
    Column("base", "mva"),
    Column("frequency", "hz", default=60.0),
)
KINDS = {kind.name.lower(): kind for kind in BusKind} | {str(k.value): k for k in BusKind}


class Field(NamedTuple):
    """A column of the grid, and how a file holds it."""

    name: str
    column: Column
    scale: float  # from the grid's unit to the file's
    refers_to: str


def fields(table: str, base_mva: float) -> list[Field]:
    """The columns of one of the grid's tables."""
    result, cls = [], CLASSES[table]
    for name, declared in cls.columns().items():
        stem, unit, scale = user_unit(table, name, declared, base_mva)
        default: Any = defaults(cls)[name]
        if isinstance(default, float):
            default *= scale
        column = Column(stem, unit, declared.dtype, default, unbounded=declared.unbounded)
        if name == "kind":
            column = dataclasses.replace(column, choices=KINDS)
        elif declared.choices:
            column = dataclasses.replace(column, choices={w: w for w in declared.choices if w})
        result.append(Field(name, column, scale, declared.refers_to))
    return result
