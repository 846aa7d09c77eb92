"""Values as MATLAB source that both MATLAB and our evaluator read back."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

LINE_BREAKS = re.compile(r"[\x00-\x08\x0a-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]")
_NOT_FINITE = {"inf": "Inf", "-inf": "-Inf", "nan": "NaN"}


def one_line(text: str) -> str:
    """`text` without the characters that could end a string or a comment."""
    return LINE_BREAKS.sub(" ", text)


def assignment(name: str, value: Any) -> Iterator[str]:
    """The lines that set `name` to a number, text, table, cell array or struct."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from assignment(f"{name}.{field}", inner)
    elif not isinstance(value, np.ndarray):
        yield f"{name} = {_entry(value)};"
    elif value.dtype != object and value.size == 1:
        yield f"{name} = {_entry(value.item())};"
    elif value.dtype != object and not value.size:
        yield f"{name} = zeros({value.shape[0]}, {value.shape[1]});"
    else:
        opening, closing = "{}" if value.dtype == object else "[]"
        yield f"{name} = {opening}"
        for row in value.tolist():
            yield "\t" + "\t".join(map(_entry, row)) + ";"
        yield f"{closing};"


def _entry(value: str | float) -> str:
    if isinstance(value, str):
        return "'" + one_line(value).replace("'", "''") + "'"
    shortest = repr(value + 0.0).removesuffix(".0")  # adding zero turns -0.0 into 0.0
    return _NOT_FINITE.get(shortest, shortest)
