"""What the DC lines of a RAW file share: the ids of DC buses, resistances, and Ohm's law."""

from typing import Any

import numpy as np

from pfjax.io.draft import Draft
from pfjax.io.records import Records


def new_dc_buses(draft: Draft, count: int) -> np.ndarray:
    """Ids that no converter or DC line has yet."""
    lines = draft["dc_lines"]
    used = draft["lcc"]["dc_bus"], draft["vsc"]["dc_bus"], lines["from_dc_bus"], lines["to_dc_bus"]
    return np.concatenate(used).max(initial=0) + 1 + np.arange(count)


def add_resistances(
    draft: Draft, records: Records, ends: Any, base_kv: np.ndarray, **columns: Any
) -> None:
    """Add each record's RDC between its two DC buses."""
    r = records.number("RDC") * draft.base_mva / base_kv**2
    draft.add("dc_lines", records, from_dc_bus=ends[0], to_dc_bus=ends[1], r=r, **columns)


def current_for(kv: np.ndarray, ohms: np.ndarray, mw: np.ndarray) -> np.ndarray:
    """The kA for which (kv + ohms·kA)·kA = mw."""
    return 2 * mw / (kv + np.sqrt(kv**2 + 4 * ohms * mw))
