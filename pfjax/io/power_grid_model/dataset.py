"""A dataset as one table for each component, indexed by id."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pfjax.io.source import Source

Dataset = dict[str, pd.DataFrame]

_BY_PHASE = ("p_specified", "q_specified")


def recognises(source: Source) -> bool:
    """Whether a JSON file has power-grid-model's nodes."""
    return '"u_rated"' in source.text and "pandapowerNet" not in source.text[:1000]


def from_json(source: Source) -> Dataset:
    """The tables of a file, with rows as objects or as lists."""
    try:
        content = json.loads(source.text)
    except json.JSONDecodeError as error:
        message = f"is not valid JSON: {error.msg}. Is it cut short?"
        raise source.error(message, error.lineno) from None
    except (RecursionError, ValueError):
        content = None
    advice = "Write an input dataset with power_grid_model.utils.json_serialize_to_file."
    if not isinstance(content, dict) or content.get("type", "input") != "input":
        raise source.error(f"is not a power-grid-model network. {advice}")
    try:
        names, tables = content.get("attributes", {}), {}
        for kind, rows in content.get("data", content).items():
            records = [
                row if isinstance(row, dict) else dict(zip(names[kind], row, strict=True))
                for row in rows
            ]
            keys = dict.fromkeys(key for row in records for key in row)
            tables[kind] = {key: [row.get(key) for row in records] for key in keys}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise source.error(f"has rows that do not fit their attributes. {advice}") from None
    return from_arrays(tables, source)


def from_arrays(data: Mapping[Any, Any], source: Source) -> Dataset:
    """The tables of structured arrays, or of mappings of columns."""
    tables = {}
    for component, rows in data.items():
        kind = str(getattr(component, "value", component))
        try:
            names = rows.keys() if isinstance(rows, Mapping) else rows.dtype.names
            columns: dict[str, Any] = {}
            for name in names:
                columns |= _columns(kind, str(getattr(name, "value", name)), rows[name])
            frame = pd.DataFrame(columns)
        except (AttributeError, TypeError, ValueError, OverflowError):
            shape = "one scenario, with a number for each attribute and three for a phase's power"
            raise source.error(f"{kind} is not a table of input data. Give {shape}.") from None
        if len(frame):
            if "id" not in frame or not (np.abs(frame["id"]) < 2**31).all():
                raise source.error(f"a {kind} has no id. Give each one.")
            tables[kind] = frame.set_index(frame["id"].astype(int))
    return tables


def _columns(kind: str, name: str, given: Any) -> dict[str, np.ndarray]:
    by_phase = name in _BY_PHASE and kind.startswith("asym")
    if "sensor" in kind and name != "id":
        return {}
    if by_phase and isinstance(given, list):
        given = [[None] * 3 if each is None else each for each in given]
    values = np.array(given, float)
    if isinstance(given, np.ndarray) and given.dtype.kind == "i":
        values[given == np.iinfo(given.dtype).min] = np.nan  # the mark of a missing integer
    if by_phase:
        phases = zip("abc", values.reshape(len(values), 3).T, strict=True)
        return {f"{name}_{phase}": each for phase, each in phases}
    return {name: values}
