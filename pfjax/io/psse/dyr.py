"""Reading a PSS/E DYR file as records, and finding the generator of each."""

import math
import os
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfjax.errors import CaseError, CaseWarning
from pfjax.grid import BusKind, Grid
from pfjax.io.psse.fields import split
from pfjax.io.records import to_number, unquoted
from pfjax.io.remarks import listing
from pfjax.io.source import Source


class DyrRecord(NamedTuple):
    """One record, `BUS 'MODEL' ID values /`. Values are on the machine's MVA base."""

    bus: int | str  # the user's id; text in the few records that name something else
    model: str  # in upper case, without padding
    id: str
    values: tuple[float | str, ...]
    path: Path
    line: int

    def error(self, message: str) -> CaseError:
        """An error that begins with this record's place and name."""
        return CaseError(f"{self.path}:{self.line}: {self.model} at bus {self.bus} {message}")

    def parameters(self, names: Sequence[str]) -> dict[str, float]:
        """The values by name, or a `CaseError` unless there is one number for each name."""
        if len(self.values) != len(names):
            raise self.error(
                f"has {len(self.values)} values, but takes {len(names)}: {', '.join(names)}. "
                "Check them, and that the record ends with a /."
            )
        for name, value in zip(names, self.values, strict=True):
            if isinstance(value, str):
                raise self.error(f"has {name} = {value!r:.40}. Give a number.")
        return dict(zip(names, map(float, self.values), strict=True))


def read_dyr(path: str | os.PathLike[str]) -> list[DyrRecord]:
    """The records of a DYR file, in order. A record runs over any number of lines, up to a `/`."""
    source = Source.open(path)
    records: list[DyrRecord] = []
    pending: list[str] = []
    first = 0
    for line, text in enumerate(source.text.split("\n"), 1):
        fields, ended = split(source, text, line, names=False)
        if not pending:
            first = line
        pending += fields[1:] if fields[:1] == [""] else fields  # a comma may begin a line
        if ended and pending:
            records.append(_record(source, pending, first))
            pending = []
    if pending and pending not in (["Q"], ["q"], ["0"]):
        raise source.error("this record does not end with a /. Is the file cut short?", first)
    records = [record for record in records if record.model]
    if not records:
        raise source.error("has no records. Give a DYR file, with lines like `1 'GENCLS' 1 3 0 /`.")
    return records


def _record(source: Source, fields: list[str], line: int) -> DyrRecord:
    if fields == ["0"]:  # some programs end the file so
        return DyrRecord(0, "", "", (), source.path, line)
    if len(fields) < 3 or not math.isnan(to_number(fields[1])) or not unquoted(fields[1]):
        raise source.error(
            "a record begins with a bus, a model and an id, as in `1 'GENCLS' 1`. Correct it, "
            "or begin a comment with a /.",
            line,
        )
    bus, *values = (_value(field) for field in (unquoted(fields[0]), *fields[3:]))
    if isinstance(bus, float) and not bus.is_integer():
        raise source.error(f"the bus is {bus:g}. Give a whole number.", line)
    model, name = unquoted(fields[1]).upper(), unquoted(fields[2])
    place = bus if isinstance(bus, str) else int(bus)
    return DyrRecord(place, model, name, tuple(values), source.path, line)


def _value(field: str) -> float | str:
    number = to_number(field)
    return number if math.isfinite(number) else unquoted(field)


def machine_rows(grid: Grid) -> dict[tuple[int | str, str], int]:
    """Each generator's row, by bus id and upper-case machine id.

    A generator without a name, as from a MATPOWER case, is 1, 2, ... in its order on its bus.
    """
    rows: dict[tuple[int | str, str], int] = {}
    seen: dict[int, int] = {}
    buses, names = grid.buses.id[grid.generators.bus].tolist(), grid.generators.name.tolist()
    for row, (bus, name) in enumerate(zip(buses, names, strict=True)):
        seen[bus] = seen.get(bus, 0) + 1
        rows.setdefault((bus, name.upper() or str(seen[bus])), row)
    return rows


def idle_generators(grid: Grid) -> np.ndarray:
    """Which generators are out of service, themselves or with their bus."""
    isolated = np.asarray(grid.buses.kind)[grid.generators.bus] == BusKind.ISOLATED
    return ~np.asarray(grid.generators.in_service) | isolated


def match_generators(
    grid: Grid, records: Sequence[DyrRecord], models: Collection[str], *, skip: bool = False
) -> list[tuple[int, DyrRecord]]:
    """Each record of one of `models`, with the row of its generator.

    One `CaseError` names all other models and all records without a generator. With `skip`, they
    are left out and one `CaseWarning` names them. So they are if all belong to idle generators.
    """
    rows, idle, harmless = machine_rows(grid), idle_generators(grid), True
    matched, orphans = [], []
    unknown: dict[str, list[int]] = {}
    for record in records:
        row = rows.get((record.bus, record.id.upper()))
        if record.model not in models:
            # A load's model can have a generator's bus and id, so these are still named.
            harmless &= row is not None and bool(idle[row])
            unknown.setdefault(record.model, []).append(record.line)
        elif row is None:
            orphans.append(f"{record.model} {record.id!r} at bus {record.bus} (line {record.line})")
        else:
            matched.append((row, record))
    faults = []
    if unknown:
        named = [f"{model} (line {listing(lines, 3)})" for model, lines in unknown.items()]
        faults.append(f"These models are not supported: {listing(named, 100)}.")
    if orphans:
        faults.append(f"These records have no generator in the case: {listing(orphans, 100)}.")
    if faults:
        message = f"{records[0].path}: {' '.join(faults)}"
        if not skip and (orphans or not harmless):
            raise CaseError(f"{message} Correct them, or ask for such records to be skipped.")
        warnings.warn(f"{message} They are skipped.", CaseWarning, stacklevel=2)
    return matched
