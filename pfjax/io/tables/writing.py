"""Writing rows as CSV files or as a workbook, so that text is never taken for a formula."""

import contextlib
import csv
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pfjax.errors import CaseError
from pfjax.files import atomic_path
from pfjax.io.tables.sheets import FORMULA_STARTS, MAX_ROWS, csv_files, import_openpyxl

Tables = Mapping[str, Sequence[Sequence[Any]]]  # by name: the header, then the rows; "" is blank

MAX_COLUMNS = 2**14  # of a sheet, as in Excel
CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def names_folder(path: str | os.PathLike[str]) -> bool:
    """Whether a path to write to means a folder: it is one, ends in a slash or has no suffix."""
    text = os.path.expanduser(path)  # noqa: PTH111 (Path's can raise)
    is_folder = os.path.isdir(text) or text.endswith(("/", os.sep))  # noqa: PTH112
    return bool(text.strip()) and (is_folder or not Path(text).suffix)


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Text that begins like a formula goes behind an apostrophe, which our reader takes off."""
    # The mark makes Excel read the file as UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows([_csv_cell(cell) for cell in row] for row in rows)


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        text = CONTROL.sub(" ", value)
        return f"'{text}" if text.lstrip("' \n").startswith(FORMULA_STARTS) else text
    return repr(value).removesuffix(".0") if isinstance(value, float) else value


def write_folder(folder: Path, tables: Tables) -> None:
    """One CSV file a table. No file is replaced until all are written."""
    try:
        folder.mkdir(exist_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise CaseError(f"Cannot make the folder {folder}: {reason}. Choose another.") from None
    existing = {path.stem.casefold(): path for path in csv_files(folder)}
    with contextlib.ExitStack() as files:
        for name, rows in tables.items():
            target = existing.get(name.casefold(), folder / f"{name}.csv")
            write_csv(files.enter_context(atomic_path(target)), rows)


def write_workbook(path: Path, tables: Tables) -> None:
    """One sheet a table."""
    openpyxl = import_openpyxl(path)
    for name, rows in tables.items():
        if len(rows) > MAX_ROWS or len(rows[0]) > MAX_COLUMNS:
            raise CaseError(
                f"The table {name} is over Excel's limit of {MAX_ROWS} rows and {MAX_COLUMNS} "
                "columns. Write a folder of CSV files."
            )

    def cell(sheet: Any, value: Any) -> Any:
        if isinstance(value, float) and math.isinf(value):
            value = str(value)
        if not isinstance(value, str) or not value:
            return None if value == "" else value
        text = openpyxl.cell.WriteOnlyCell(sheet, CONTROL.sub(" ", value))
        text.data_type = "s"
        if value.startswith(FORMULA_STARTS):
            text.quotePrefix = True  # so that it stays text when it is edited, too
        return text

    with path.open("wb") as file:  # first, so that a refusal comes before any sheet is begun
        book = openpyxl.Workbook(write_only=True)
        for name, rows in tables.items():
            sheet = book.create_sheet(name)
            sheet.freeze_panes = "A2"
            for number, header in enumerate(rows[0], 1):
                letter = openpyxl.utils.get_column_letter(number)
                sheet.column_dimensions[letter].width = max(11, len(header) + 2)
            for row in rows:
                sheet.append([cell(sheet, value) for value in row])
        book.save(file)
