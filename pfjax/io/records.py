"""Records of a text format whose fields are known by their position."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pfjax.errors import CaseError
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
    """Records of one kind, read a column at a time. An empty or missing field takes a default."""

    def __init__(self, source: Source, kind: str, names: Sequence[str]) -> None:
        self.source = source
        self.kind = kind
        self.names = names
        self.rows: list[list[str]] = []
        self.lines: list[int] = []

    def __len__(self) -> int:
        return len(self.rows)

    def append(self, fields: list[str], line: int) -> None:
        self.rows.append(fields)
        self.lines.append(line)

    def take(self, rows: Iterable[int]) -> "Records":
        """Some of the records."""
        part = Records(self.source, self.kind, self.names)
        for row in rows:
            part.append(self.rows[row], self.lines[row])
        return part

    def error(self, row: int, message: str) -> CaseError:
        return self.source.error(f"in the {self.kind} data, {message}", self.lines[row])

    def fields(self, name: str) -> list[str]:
        """A column as written. It is empty throughout if this revision has no such field."""
        if name not in self.names:
            return [""] * len(self)
        at = self.names.index(name)
        return [row[at] if at < len(row) else "" for row in self.rows]

    def text(self, name: str, default: str = "") -> np.ndarray:
        return np.array([unquoted(f)[:MAX_NAME] or default for f in self.fields(name)], str)

    def number(self, name: str, default: Any = None) -> np.ndarray:
        """A column of finite numbers. `default` is one for all, or one a record."""
        fields = self.fields(name)
        if default is not None and not any(fields):
            return np.full(len(self), default, float)
        empty = np.array([not field for field in fields], bool)
        if default is None:
            self.refuse(empty, f"{name} is missing, and has no default. Give it a value.")
        values = _numbers(fields)
        message = f"{name} is {{:.40}}, which is not a number. Check the fields up to it."
        self.refuse(~empty & ~np.isfinite(values), message, fields)
        return values if default is None else np.where(empty, default, values)

    def differs(self, name: str, value: Any, default: Any = None) -> np.ndarray:
        """Where a field holds another number or text than this. It refuses nothing."""
        if isinstance(value, str):
            return self.text(name, value) != value
        found = _numbers(self.fields(name))
        return np.where(np.isnan(found), value if default is None else default, found) != value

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
