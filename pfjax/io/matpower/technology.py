"""The generators' technology, from MATPOWER's lists of fuels and of unit types."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfjax.io.matpower.extras import texts

_OF_FUEL = {"ess": "storage", "dl": "load", "unknown": ""}
_OF_TYPE = {"pv": "solar", "rtpv": "solar", "dl": "load"}
_OF_TYPE |= dict.fromkeys(("wt", "ws", "w1", "w2", "w3", "w4", "wind"), "wind")
_OF_TYPE |= dict.fromkeys(("ba", "ce", "es", "fw", "storage"), "storage")
_OF_TYPE |= dict.fromkeys(("ha", "hb", "hk", "hy", "hydro"), "hydro")


def to_technology(fields: Mapping[str, Any], size: int) -> np.ndarray:
    """Each unit's fuel, or else what its type tells. `gen_name` may hold both, after the name."""

    def words(field: str, place: int) -> list[str]:
        found = texts(fields.get(field), size)
        if found is None:
            found = texts(fields.get("gen_name"), size, place)
        return [""] * size if found is None else np.strings.lower(found).tolist()

    pairs = zip(words("genfuel", 2), words("gentype", 1), strict=True)
    return np.array([_OF_FUEL.get(fuel, fuel) or _OF_TYPE.get(kind, "") for fuel, kind in pairs])


def to_genfuel(technology: np.ndarray) -> np.ndarray:
    """The cell array that is read as these technologies."""
    fuels = {ours: theirs for theirs, ours in _OF_FUEL.items()}
    return np.array([[fuels.get(word, word)] for word in technology.tolist()], object)
