"""The fast path: runs of table rows that hold only numbers, or only one name each."""

import re
from typing import NamedTuple

import numpy as np

# An expression in a run sends the whole run down the slow path, so runs are kept short.
_RUN_LENGTH = 2**15

_NUMBERS = re.compile(r"(?:[-+0-9.eE \t,;\n]+|%[^\n]*|[Ii]nf|NaN)*")
_EMPTY_CELL = re.compile(r",[ \t]*,")
_NAME = r"[ \t]*'([^'\n]*)'[ \t]*;?[ \t]*\n"
_ONE_NAME, _NAMES = re.compile(_NAME), re.compile(f"(?:{_NAME})*")


class Rows(NamedTuple):
    """Part of a table, and the line of each of its rows."""

    entries: np.ndarray
    lines: np.ndarray


def read_numbers(text: str, start: int, line: int) -> tuple[Rows | None, int]:
    """The rows of numbers at `start` and their end, or None and how far there are none."""
    match = _NUMBERS.match(text, start, start + _RUN_LENGTH)
    assert match
    stop = end = match.end()
    last_line = max(start, text.rfind("\n", start, stop) + 1)
    if not text.startswith("]", stop) or "%" in text[last_line:stop]:
        end = last_line
    run = text[start:end]
    if "," in run:
        if _EMPTY_CELL.search(run):
            return None, stop
        run = run.replace(",", " ")
    rows, lines = [], []
    for number, content in enumerate(run.split("\n"), line):
        for row in content.partition("%")[0].split(";"):
            if row and not row.isspace():
                rows.append(row)
                lines.append(number)
    if not rows:
        return None, stop
    try:
        return Rows(np.loadtxt(rows, ndmin=2, comments=None), np.array(lines)), end
    except ValueError:  # such as `1 - 2`, `...` or a short row
        return None, stop


def read_names(text: str, start: int, line: int) -> tuple[Rows | None, int]:
    """As `read_numbers`, for lines with one quoted name each."""
    match = _NAMES.match(text, start, start + _RUN_LENGTH)
    assert match
    if not (names := _ONE_NAME.findall(match[0])):
        return None, start
    return Rows(np.array(names, object)[:, None], line + np.arange(len(names))), match.end()
