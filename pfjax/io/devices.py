"""The records of DC lines and FACTS devices, kept beside the plain rows that stand in for them."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from pfjax.grid import Grid
from pfjax.io.draft import Draft

_TABLES = ("buses", "loads", "shunts", "generators", "branches")


class Devices(NamedTuple):
    """An entry of `origin.extras`, from which a device model can replace the stand-ins.

    A record is a dictionary by the format's field names. It lists any further lines by their kind.
    """

    records: dict[str, list[dict[str, Any]]]  # by kind
    stand_ins: dict[str, dict[str, range]]  # by kind, the rows that were added to each table

    @contextlib.contextmanager
    def adding(self, draft: Draft, kind: str) -> Iterator[None]:
        """Record the rows that are added inside as the stand-ins of this kind."""
        before = {table: len(draft[table]["name"]) for table in _TABLES}
        yield
        added = {table: range(first, len(draft[table]["name"])) for table, first in before.items()}
        self.stand_ins[kind] = {table: rows for table, rows in added.items() if rows}


def unwritten(grid: Grid) -> list[str]:
    """What a writer should say of the records that were kept."""
    kept = (entry for entry in grid.origin.extras.values() if isinstance(entry, Devices))
    return [
        f"The {kind} records are left out"
        + ("; the rows that stand in for them stay." if devices.stand_ins.get(kind) else ".")
        for devices in kept
        for kind in devices.records
    ]
