"""The fast path: runs of table rows that hold only numbers, or only one name each."""

import re
from typing import NamedTuple

import numpy as np

# An expression in a run sends the whole run down the slow path, so runs are kept short.
_RUN_LENGTH = 2**16
_SHORTEST_RUN = 16  # characters; below this, setting up the arrays costs more than it saves

_NUMBERS = re.compile(r"(?:[-+0-9.eE \t,;\n]+|%[^\n]*|[Ii]nf|NaN)*")
_COMMENT = re.compile(r"%[^\n]*")
_BLANKS = bytes.maketrans(b",", b" ")
_POWERS = np.array([10**power for power in range(16)], float)
_EMPTY_CELL = re.compile(r",[ \t]*,")
_NAME = r"[ \t]*'([^'\n]*)'[ \t]*(?:;[ \t]*)?\n"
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
    if end - start < _SHORTEST_RUN:
        return None, stop
    run = _COMMENT.sub("", text[start:end])
    if "," in run and _EMPTY_CELL.search(run):
        return None, stop
    try:
        return _parse(run.encode().translate(_BLANKS), line), end
    except ValueError:  # such as `1 - 2`, `...` or a short row
        return None, stop


def _parse(run: bytes, line: int) -> Rows:
    characters = np.frombuffer(run, np.uint8)
    is_newline, is_semicolon = characters == ord("\n"), characters == ord(";")
    in_word = (characters > ord(" ")) & ~is_semicolon
    edges = np.flatnonzero(np.diff(in_word, prepend=False, append=False))
    starts, ends = edges[::2], edges[1::2]
    words_before_break = np.searchsorted(starts, np.flatnonzero(is_newline | is_semicolon))
    bounds = np.concatenate([[0], words_before_break, [len(starts)]])
    widths = np.diff(bounds)
    first_words, widths = bounds[:-1][widths > 0], widths[widths > 0]
    if not len(widths) or (widths != widths[0]).any():
        raise ValueError("not a rectangle")
    values, is_exact = _short_decimals(characters, starts, ends)
    others = np.column_stack([starts[~is_exact], ends[~is_exact]]).tolist()
    values[~is_exact] = [float(run[start:end]) for start, end in others]
    lines = line + np.searchsorted(np.flatnonzero(is_newline), starts[first_words])
    return Rows(values.reshape(len(widths), -1), lines)


def _short_decimals(
    characters: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each word's value, and whether it is a decimal like -12.5, for which the value holds.

    Up to 15 digits and a power of ten are both exact floats, so their quotient is correctly
    rounded. That makes this equal to `np.loadtxt`, in a fraction of its time.
    """
    is_digit = (characters >= ord("0")) & (characters <= ord("9"))
    digits_so_far = np.cumsum(is_digit, dtype=np.int32)[ends - 1]
    counts = np.diff(digits_so_far, prepend=0)
    digits = characters[np.flatnonzero(is_digit)] - ord("0")
    word = np.repeat(np.arange(len(starts)), counts)
    place = digits_so_far[word] - 1 - np.arange(len(digits))
    whole = np.bincount(word, digits * _POWERS.take(place, mode="clip"), len(starts))
    points = np.flatnonzero(characters == ord("."))
    owner = np.searchsorted(ends, points)
    from_point = np.zeros(len(starts), int)
    from_point[owner] = ends[owner] - points
    is_negative = characters[starts] == ord("-")
    is_decimal = counts + is_negative + (from_point > 0) == ends - starts
    values = np.where(is_negative, -whole, whole) / _POWERS.take(from_point - 1, mode="clip")
    return values, is_decimal & (counts > 0) & (counts < len(_POWERS))


def read_names(text: str, start: int, line: int) -> tuple[Rows | None, int]:
    """As `read_numbers`, for lines with one quoted name each."""
    match = _NAMES.match(text, start, start + _RUN_LENGTH)
    assert match
    if not (names := _ONE_NAME.findall(match[0])):
        return None, start
    return Rows(np.array(names, object)[:, None], line + np.arange(len(names))), match.end()
