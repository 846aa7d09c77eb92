"""What a MATPOWER case holds beyond the model, carried from the reader to the writer."""

from typing import Any, NamedTuple

import numpy as np

KEY = "matpower"  # in `origin.extras`


class Extras(NamedTuple):
    fields: dict[str, Any]  # whole tables, cell arrays and structs
    column_names: dict[str, str]  # the `%column_names%` line of a field
    columns: dict[str, dict[int, np.ndarray]]  # by table, then by column counted from 1
    nominal_transformers: np.ndarray  # for each branch, whether its tap was 1 and not 0
