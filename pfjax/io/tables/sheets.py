"""The cells of a CSV file or of a workbook's sheets."""

import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from pfjax.errors import CaseError
from pfjax.io.source import Source

Cell = str | float  # only a workbook has cells that are numbers already

MAX_UNPACKED = 2**30
MAX_CELLS = 50_000_000
MAX_ROWS = 2**20  # of a sheet, as in Excel
TITLE_ROWS = 50  # the header is looked for in this many rows that are not blank
_DELIMITERS = ",;\t|"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_UNCALCULATED = "a formula that was never calculated"
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


class Sheet(NamedTuple):
    """The rows that are not blank, with their line or row numbers."""

    source: Source
    name: str  # in a workbook
    rows: list[list[Cell]]
    lines: list[int]
    delimiter: str = ""  # in a CSV file

    def error(self, message: str, line: int | None = None) -> CaseError:
        if self.delimiter:
            return self.source.error(message, line)
        return self.source.error(f"sheet {self.name}{f', row {line}' if line else ''}: {message}")


def csv_files(folder: Path) -> list[Path]:
    """The CSV files of a folder, without those that Excel and macOS leave behind."""
    with contextlib.suppress(OSError, ValueError):
        visible = (path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
        return sorted(path for path in visible if path.suffix.lower() == ".csv")
    return []


def is_workbook(source: Source) -> bool:
    return source.data.startswith(b"PK\x03\x04")


def read_csv(source: Source, score: Callable[[list[Cell]], int]) -> Sheet:
    """The cells, cut at the delimiter that gives one of the first rows the best `score`."""
    if source.data.startswith(b"\xd0\xcf\x11\xe0"):
        raise source.error("is an old or locked Excel file. Save it as .xlsx, with no password.")

    def best(delimiter: str) -> int:
        start = itertools.islice(_csv_rows(source, delimiter, strict=False), TITLE_ROWS)
        scores = [0]
        with contextlib.suppress(CaseError):  # at the wrong delimiter, a wide row is one huge cell
            for _, row in start:
                scores.append(score(row))
        return max(scores)

    delimiter = max(_DELIMITERS, key=best)
    return _sheet(source, "", _csv_rows(source, delimiter, strict=True), delimiter)


def _csv_rows(source: Source, delimiter: str, strict: bool) -> Iterator[tuple[int, list[Cell]]]:
    # A blank after a closing quote is padding, which the strict reader would refuse.
    text = re.sub(f'" ++(?=[{delimiter}\n])', '"', source.text) if strict else source.text
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for row in reader:
            if any(cells := [_unguarded(cell.strip()) for cell in row]):
                yield line, [*cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(f"is not valid CSV: {error}. Is a quote left open?", line) from None


def _sheet(
    source: Source, name: str, rows: Iterable[tuple[int, list[Cell]]], delimiter: str = ""
) -> Sheet:
    sheet, cells = Sheet(source, name, [], [], delimiter), 0
    for line, row in rows:
        if (cells := cells + len(row)) > MAX_CELLS or (name and line > MAX_ROWS):
            raise sheet.error(f"is over the limit of {MAX_CELLS} cells or {MAX_ROWS} rows.", line)
        if any(cell != "" for cell in row):
            sheet.rows.append(row)
            sheet.lines.append(line)
    return sheet


def _unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and text.lstrip("' \n").startswith(FORMULA_STARTS) else text


def import_openpyxl(path: Path) -> ModuleType:
    try:
        import openpyxl
    except ImportError:
        raise CaseError(f"{path}: workbooks need openpyxl. Run `pip install openpyxl`.") from None
    return openpyxl


def read_workbook(source: Source) -> list[Sheet]:
    """Every worksheet. A formula gives the value that was last saved with it, and is never run."""
    openpyxl = import_openpyxl(source.path)

    def cells(data_only: bool) -> Iterator[tuple[str, Any]]:
        book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # the stated size is often wrong
            yield sheet.title, sheet.iter_rows()

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            if not _has_formulas(source):
                return [
                    _sheet(source, name, enumerate(([*map(_cell, row)] for row in rows), 1))
                    for name, rows in cells(True)
                ]
            return [
                _sheet(source, name, enumerate(map(_calculated, rows, formulas), 1))
                for (name, rows), (_, formulas) in zip(cells(True), cells(False), strict=True)
            ]
    except CaseError:
        raise
    except Exception as error:  # a damaged archive fails in many ways, in three libraries
        raise source.error(
            f"is not a readable xlsx workbook ({error!s:.80}). Save it again as .xlsx."
        ) from None


def _has_formulas(source: Source) -> bool:
    """Whether any sheet has one. Also refuses what would unpack to an absurd size."""
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED:
            raise source.error(f"unpacks to over the limit of {MAX_UNPACKED >> 20} MiB. Use CSV.")
        found = False
        for name in archive.namelist():
            if name.endswith((".xml", ".rels")):
                if b"<!ENTITY" in (part := archive.read(name)):
                    raise source.error(
                        "declares XML entities, as no spreadsheet does. Save it anew."
                    )
                found |= "sheet" in name and bool(_FORMULA.search(part))
    return found


def _cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _calculated(values: Sequence[Any], formulas: Sequence[Any]) -> list[Cell]:
    return [
        _UNCALCULATED
        if formula.data_type == "f" and cell.value is None and cell.data_type == "n"
        else _cell(cell)
        for cell, formula in zip(values, formulas, strict=True)
    ]
