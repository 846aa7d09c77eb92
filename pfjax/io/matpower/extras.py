"""What a MATPOWER case holds beyond the model, carried from the reader to the writer."""

from typing import Any, NamedTuple

import numpy as np

from pfjax.io.records import MAX_NAME

KEY = "matpower"  # in `origin.extras`


class Extras(NamedTuple):
    fields: dict[str, Any]  # whole tables, cell arrays and structs
    column_names: dict[str, str]  # the `%column_names%` line of a field
    columns: dict[str, dict[int, np.ndarray]]  # by table, then by column counted from 1
    nominal_transformers: np.ndarray  # for each branch, whether its tap was 1 and not 0


def texts(cells: Any, size: int, column: int = 0) -> np.ndarray | None:
    """A column of a cell array, if it holds one short text for each of `size` rows."""
    if not isinstance(cells, np.ndarray):
        return None
    cells = cells.T if size > 1 and cells.shape == (1, size) else cells
    if cells.ndim != 2 or len(cells) != size or cells.shape[1] <= column:
        return None
    # Texts are stored at the width of the longest, so a huge one would multiply.
    if all(isinstance(text, str) and len(text) <= MAX_NAME for text in cells[:, column]):
        return np.strings.strip(cells[:, column].astype(str))
    return None
