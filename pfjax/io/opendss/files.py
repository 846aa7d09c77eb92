"""The files that a script names. They were written on Windows, so case and slashes vary."""

import os
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from pfjax.io.opendss.syntax import Word
from pfjax.io.source import Source

_BINARY = {"sngfile": "<f4", "dblfile": "<f8"}


def locate(name: Word, *, folder: bool = False) -> Path:
    """The file, or the folder, in any letter case and with either slash."""
    given, start = name.text.strip().replace("\\", "/"), name.place.folder
    candidates = [given] if folder else [given, f"{given}.dss"]
    if PureWindowsPath(given).drive:
        # A path on the author's machine: try ever shorter tails of it, from here.
        parts = given.split("/")
        candidates = ["/".join(parts[first:]) for first in range(1, len(parts) + folder)]
    for candidate in candidates:
        path = _in_any_case(start, candidate)
        # Unlike Path's methods, these never raise on a name that is too long.
        if os.path.isdir(path) if folder else os.path.isfile(path):  # noqa: PTH112, PTH113
            return path
    what = "folder" if folder else "file"
    raise name.place.error(f"There is no {what} {name.text!r} in {start}. Correct the name.")


def _in_any_case(path: Path, relative: str) -> Path:
    for part in Path(relative).parts:
        try:
            if not (path / part).exists():
                matches = (
                    each.name for each in path.iterdir() if each.name.lower() == part.lower()
                )
                part = min(matches, default=part)
        except (OSError, ValueError):
            pass
        path = path / part
    return path


def read_columns(name: Word, form: str, columns: int, first: int = 0, skip: int = 0) -> np.ndarray:
    """The (row, column) numbers in a text file, or in one of single or double precision."""
    source = Source.open(locate(name))
    if form in _BINARY:
        count = len(source.data) // np.dtype(_BINARY[form]).itemsize // columns * columns
        return np.frombuffer(source.data, _BINARY[form], count).astype(float).reshape(-1, columns)
    rows: list[list[float]] = []
    for number, line in enumerate(source.text.split("\n")[skip:], start=skip + 1):
        if fields := re.findall(r"[^\s,;\"]+", line):
            try:
                rows.append([float(fields[first + column]) for column in range(columns)])
            except (ValueError, IndexError):
                if rows or number > skip + 1:  # a title row is passed over
                    raise source.error(f"Give {first + columns} numbers a row.", number) from None
    return np.array(rows).reshape(-1, columns)


def read_array(word: Word) -> np.ndarray:
    """A list of numbers, which may be written as (file=NAME column=N header=yes)."""
    items = word.items()
    if not items or items[0].name not in ("file", *_BINARY):
        return np.array([item.number() for item in items])
    column = next((each.count(1, 10**6) for each in items[1:] if each.name.startswith("c")), 1)
    header = any(each.name.startswith("h") and each.flag() for each in items[1:])
    return read_columns(items[0], items[0].name, 1, column - 1, int(header))[:, 0]
