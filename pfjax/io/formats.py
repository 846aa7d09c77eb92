"""`load` and `save`, and the table of formats behind them."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pfjax import cases
from pfjax.errors import CaseError, CaseWarning
from pfjax.files import atomic_path
from pfjax.grid import Grid
from pfjax.io.matpower import reader as m_reader
from pfjax.io.matpower import writer as m_writer
from pfjax.io.psse import raw
from pfjax.io.source import Source


class Format(NamedTuple):
    """A file format. `write(grid, path, name)` returns what the file could not hold."""

    name: str
    suffix: str
    recognises: Callable[[Source], bool]
    read: Callable[[Source], Grid]
    write: Callable[[Grid, Path, str], list[str]] | None = None


# Binary formats go first: asking a binary source for its text is an error.
FORMATS = (
    Format("PSS/E RAW", ".raw", raw.recognises, raw.read),
    Format("MATPOWER", ".m", m_reader.recognises, m_reader.read, m_writer.write),
)


def load(case: str | os.PathLike[str]) -> Grid:
    """Read a grid from a file, or by one of the names in `pfjax.cases.names()`.

    An existing file wins over a name. Bad input raises `CaseError` with file, line and remedy.
    All that was ignored or assumed is in `grid.origin.notes`; the notes that change the
    network's meaning are also issued as `CaseWarning`.
    """
    source = Source.open(_locate(case))
    grid = _format_of(source).read(source)
    for sentence in source.warnings:
        warnings.warn(f"{source.path.name}: {sentence}", CaseWarning, stacklevel=2)
    return grid


def save(grid: Grid, path: str | os.PathLike[str]) -> None:
    """Write a grid in the format that the suffix of `path` names, replacing the file atomically.

    A `CaseWarning` names everything that the format cannot hold.
    """
    if not isinstance(grid, Grid):
        raise CaseError(f"save takes a grid and then a path, but got {type(grid).__name__} first.")
    target = Path(path)
    writers = {form.suffix: form.write for form in FORMATS if form.write}
    if (write := writers.get(target.suffix.lower())) is None:
        raise CaseError(f"Cannot tell what to write to {path}. End it in {' or '.join(writers)}.")
    grid.validate()  # the with_* methods leave values unchecked
    with atomic_path(target) as temporary:
        if losses := write(grid, temporary, target.stem):
            message = f"{target.name} cannot hold all of the grid. {' '.join(losses)}"
            warnings.warn(message, CaseWarning, stacklevel=2)


def _locate(case: str | os.PathLike[str]) -> Path:
    if not isinstance(case, str | os.PathLike) or not str(case).strip():
        raise CaseError(f"{case!r} is not a case. Give a path, or a name such as 'case9'.")
    # Unlike Path's methods, these never raise on a name that is too long or holds a null.
    given = os.path.expanduser(case)  # noqa: PTH111
    path, is_folder = Path(given), os.path.isdir(given)  # noqa: PTH112
    if os.path.exists(given) and not is_folder:  # noqa: PTH110
        return path
    is_name = given == path.name
    if is_name and (found := cases.find(given)):
        return found
    if is_folder:
        raise CaseError(f"{path}: is a folder. Give the path of a case file in it.")
    for form in FORMATS:
        if os.path.isfile(given + form.suffix):  # noqa: PTH113
            raise CaseError(f"{path}: no such file. Did you mean {path}{form.suffix}?")
    if is_name:
        raise CaseError(f"{path}: no such file or case. {cases.advice(given)}")
    raise CaseError(f"{path}: no such file. Check the path.")


def _format_of(source: Source) -> Format:
    for form in FORMATS:
        if source.path.suffix.lower() == form.suffix:
            return form
    for form in FORMATS:
        if form.recognises(source):
            return form
    known = ", ".join(f"{form.name} ({form.suffix})" for form in FORMATS)
    raise source.error(f"is not in a format that pfjax reads. Give one of: {known}.")
