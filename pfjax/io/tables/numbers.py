"""Numbers as spreadsheets write them: with a point or a comma, and perhaps grouped digits."""

import math
import re
from collections.abc import Iterable

from pfjax.io.records import to_number

_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand, or one and a bit
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([ .,'])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_MARK = re.compile(r"[-+]?[\d .,']*([.,])\d*(?:[eE][-+]?\d+)?")
_PLAIN = str.maketrans("−–\xa0\u202f’", "--  '")
_INFINITE = {"inf": math.inf, "infinity": math.inf, "∞": math.inf}


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these cells show beyond doubt."""
    marks = set()
    for text in texts:
        if ("." in text or "," in text) and len(text) < 64:
            text = text.translate(_PLAIN)
            found = _MARK.fullmatch(text)
            if found and text.count(found[1]) == 1 and not _EITHER.fullmatch(text):
                marks.add(found[1])
    return marks


def parse(text: str, mark: str) -> float:
    """The value of a cell in a table whose decimal mark is `mark`, or unknown if that is empty.

    A `ValueError` says what is wrong with it.
    """
    text = text.translate(_PLAIN)
    if (word := text.lower().lstrip("+-")) in _INFINITE:
        return -_INFINITE[word] if text[0] == "-" else _INFINITE[word]
    if _EITHER.fullmatch(text) and text[-4] != mark:
        raise ValueError(
            f"which is ambiguous, as {text[-4]!r} may group thousands or mark decimals. "
            f"Write {text.replace(text[-4], '')} or {text[:-4]}{mark or text[-4]}{text[-3:]}0."
        )
    if (grouped := _GROUPED.fullmatch(text)) and not _EITHER.fullmatch(text):
        text = text.replace(grouped[1], "")
    if math.isnan(value := to_number(text.replace(",", "."))):
        raise ValueError("which is not a number. Give one, in the header's unit and without it.")
    return value
