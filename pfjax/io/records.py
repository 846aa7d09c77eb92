"""Records of a text format whose fields are known by their position."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pfjax.errors import CaseError
from pfjax.io.bulk import Bulk
from pfjax.io.draft import InputRows
from pfjax.io.source import Source

MAX_NAME = 256  # names are stored at the width of the longest
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)


def unquoted(field: str) -> str:
    """A field without its quotes and padding."""
    if len(field) > 1 and field[0] == field[-1] and field[0] in "'\"":
        return field[1:-1].replace(2 * field[0], field[0]).strip()
    return field


def to_number(field: str) -> float:
    """The value of a field as Fortran would read it, or NaN."""
    if len(field) > MAX_NAME or not _NUMBER.fullmatch(field):
        return math.nan
    return float(field.lower().replace("d", "e"))


class Records(InputRows):
    """Records of one kind, read a column at a time. An empty or missing field takes a default.

    A record is given as its fields, or as a line of numbers and quoted texts in which every comma
    ends a field. Such lines are read in bulk, which is several times faster.
    """

    def __init__(self, source: Source, kind: str, names: Sequence[str]) -> None:
        self.source = source
        self.kind = kind
        self.names = names
        self.lines: list[int] = []
        self._rows: list[list[str] | str] = []
        self._bulk: tuple[np.ndarray, Bulk] | None = None
        self._numbers: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def append(self, fields: list[str], line: int) -> None:
        self.extend([fields], [line])

    def extend(self, rows: Iterable[list[str] | str], lines: Iterable[int]) -> None:
        self._rows += rows
        self.lines += lines
        self._bulk, self._numbers = None, {}

    def row(self, row: int) -> list[str]:
        """The fields of one record."""
        fields = self._rows[row]
        return [*map(str.strip, fields.split(","))] if isinstance(fields, str) else [*fields]

    def put(self, row: int, name: str, field: str) -> None:
        """Change one field."""
        fields, at = self.row(row), self.names.index(name)
        fields += [""] * (at + 1 - len(fields))
        fields[at] = field
        self._rows[row], self._bulk, self._numbers = fields, None, {}

    def take(self, rows: Any) -> "Records":
        """Some of the records."""
        part, rows = Records(self.source, self.kind, self.names), np.asarray(rows, int).tolist()
        part.extend([self._rows[row] for row in rows], [self.lines[row] for row in rows])
        return part

    def error(self, row: int, message: str) -> CaseError:
        return self.source.error(f"in the {self.kind} data, {message}", self.lines[row])

    def fields(self, name: str, rows: Iterable[int] | None = None) -> list[str]:
        """A column as written. It is empty throughout if this revision has no such field."""
        chosen = self._rows if rows is None else [self._rows[row] for row in rows]
        if name not in self.names:
            return [""] * len(chosen)
        at = self.names.index(name)
        cut = (row.split(",", at + 1) if isinstance(row, str) else row for row in chosen)
        return [row[at].strip() if at < len(row) else "" for row in cut]

    def _in_bulk(self, name: str) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """The records that are lines, this column of theirs, and the other records."""
        if self._bulk is None:
            marks = [*map(isinstance, self._rows, itertools.repeat(str))]
            lines: Any = [*itertools.compress(self._rows, marks)]
            self._bulk = np.array(marks, bool), Bulk(lines)
        is_line, bulk = self._bulk
        return is_line, bulk.column(self.names.index(name)), np.flatnonzero(~is_line).tolist()

    def text(self, name: str, default: str = "") -> np.ndarray:
        if name not in self.names:
            return np.full(len(self), default)
        is_line, column, rest = self._in_bulk(name)
        distinct, which = np.unique(column, return_inverse=True)
        fields = [field.decode().strip() for field in distinct.tolist()] + self.fields(name, rest)
        places = np.zeros(len(self), int)
        places[is_line], places[rest] = which, len(distinct) + np.arange(len(rest))
        return np.array([unquoted(field)[:MAX_NAME] or default for field in fields], str)[places]

    def _values(self, name: str) -> np.ndarray:
        """A column with NaN for an empty field, and infinity for one that is not a number."""
        if name not in self._numbers:
            self._numbers[name] = self._read(name)
        return self._numbers[name].copy()

    def _read(self, name: str) -> np.ndarray:
        values = np.full(len(self), np.nan)
        if name not in self.names:
            return values
        is_line, column, rest = self._in_bulk(name)
        try:
            texts = np.where(np.strings.isspace(column), b"nan", column).tolist()
            values[is_line] = np.fromiter(map(float, texts), float, len(texts))
        except ValueError:
            rest = [*range(len(self))]
        if any(fields := self.fields(name, rest)):
            found = _numbers(fields)
            values[rest] = np.where(np.isnan(found) & [*map(bool, fields)], np.inf, found)
        return values

    def number(self, name: str, default: Any = None) -> np.ndarray:
        """A column of finite numbers. `default` is one for all, or one a record."""
        values = self._values(name)
        empty = np.isnan(values)
        if default is None:
            self.refuse(empty, f"{name} is missing, and has no default. Give it a value.")
        if np.isinf(values).any():
            message = f"{name} is {{:.40}}, which is not a number. Check the fields up to it."
            self.refuse(np.isinf(values), message, self.fields(name))
        return values if default is None else np.where(empty, default, values)

    def differs(self, name: str, value: Any, default: Any = None) -> np.ndarray:
        """Where a field holds another number or text than this. It refuses nothing."""
        if isinstance(value, str):
            return self.text(name, value) != value
        found = self._values(name)
        return np.where(np.isfinite(found), found, value if default is None else default) != value

    def whole(self, name: str, default: int | None = None) -> np.ndarray:
        values = self.number(name, default)
        faulty = (values != np.floor(values)) | (np.abs(values) >= 1e15)
        self.refuse(faulty, f"{name} is {{:g}}. Give a whole number of at most 15 digits.", values)
        return values.astype(int)

    def code(self, name: str, allowed: Sequence[int], default: int | None = None) -> np.ndarray:
        values = self.whole(name, default)
        message = f"{name} is {{}}. Give one of {', '.join(map(str, allowed))}."
        self.refuse(~np.isin(values, allowed), message, values)
        return values

    def status(self, name: str = "STAT") -> np.ndarray:
        return self.code(name, (0, 1), 1) == 1


def _numbers(fields: list[str]) -> np.ndarray:
    if "_" not in "".join(fields):  # Python would read 1_0 as 10
        with contextlib.suppress(ValueError):
            return np.array([float(field or "nan") for field in fields], float)
    return np.array([to_number(unquoted(field)) for field in fields], float)
