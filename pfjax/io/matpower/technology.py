"""The generators' technology, from MATPOWER's lists of fuels and of unit types.

Studies take a unit with no technology for a synchronous machine, so coal, gas and hydro give none.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfjax.io.matpower.extras import texts

_OF_FUEL = {word: word for word in ("wind", "solar", "storage", "static", "dcline")}
_OF_FUEL |= {"ess": "storage", "dl": "load"}
_OF_TYPE = {"pv": "solar", "rtpv": "solar", "dl": "load"}
_OF_TYPE |= dict.fromkeys(("wt", "ws", "w1", "w2", "w3", "w4", "wind"), "wind")
_OF_TYPE |= dict.fromkeys(("ba", "es", "fw", "storage"), "storage")


def to_technology(fields: Mapping[str, Any], size: int) -> np.ndarray:
    """What each unit's fuel, or else its type, tells. `gen_name` may hold both, after the name."""

    def words(field: str, place: int) -> list[str]:
        found = texts(fields.get(field), size)
        if found is None:
            found = texts(fields.get("gen_name"), size, place)
        return [""] * size if found is None else np.strings.lower(found).tolist()

    pairs = zip(words("genfuel", 2), words("gentype", 1), strict=True)
    found = [
        _OF_TYPE.get(kind, "") if fuel in ("", "unknown") else _OF_FUEL.get(fuel, "")
        for fuel, kind in pairs
    ]
    return np.array(found, str)


def to_fuels(technology: np.ndarray) -> list[str]:
    """The entries of `genfuel` for these technologies."""
    fuels = {"": "other"} | {ours: theirs for theirs, ours in _OF_FUEL.items()}
    return [fuels.get(word, word) for word in technology.tolist()]
