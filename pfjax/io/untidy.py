"""Slips that real files hold and other programs read past. Each is told to the user."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfjax.grid import BusKind
from pfjax.grid.origin import Topic
from pfjax.io.records import Records
from pfjax.io.remarks import listing
from pfjax.io.source import Source

Columns = Mapping[str, Any]


def in_order(
    records: Records, low: tuple[str, Any], high: tuple[str, Any], used: Any = True
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a control's range, each given as (field, default), with the lower first."""
    first, second = records.number(*low), records.number(*high)
    if (crossed := (first > second) & used).any():
        records.source.warn(
            f"In the {records.kind} data, {low[0]} is above {high[0]} in line "
            f"{listing(np.array(records.lines)[crossed])}, so these limits are swapped."
        )
    return np.minimum(first, second), np.maximum(first, second)


def record_crossed_limits(
    source: Source, buses: Columns, units: Columns, branches: Columns
) -> None:
    """Record operating limits that no point meets. Which of the two is wrong is not known."""
    ids, running = buses["id"], units["in_service"]
    live, at = buses["kind"] != BusKind.ISOLATED, ids[units["bus"]]
    rows = np.arange(len(branches["closed"])) + 1
    mvar_topics = Topic.REACTIVE_LIMITS | Topic.DISPATCH
    mw_topics = Topic.DISPATCH | Topic.SHARED_SLACK | Topic.OUTAGES | Topic.ADEQUACY
    for table, name, used, names, what, topics in (
        (buses, "vm", live, ids, "voltage limit of bus", Topic.RATINGS | Topic.DISPATCH),
        (units, "q", running, at, "Mvar limit of a generator at bus", mvar_topics),
        (units, "p", running, at, "MW limit of a generator at bus", mw_topics),
        (branches, "angle", branches["closed"], rows, "angle limit of branch", Topic.DISPATCH),
    ):
        if (crossed := used & (table[f"{name}_min"] > table[f"{name}_max"])).any():
            sentence = f"The lower {what} {listing(names[crossed])} is above the upper. Correct it."
            source.omit(sentence, topics)


def mend_voltage_control(source: Source, buses: Columns, units: Columns) -> None:
    """Settle buses of type 0, a case with only load buses, and set points of 0, in place."""
    ids, kind, vm_set = buses["id"], buses["kind"], units["vm_set"]
    able = units["in_service"] & units["holds_voltage"]
    if (untyped := kind == 0).any():
        has_unit = np.bincount(units["bus"][able], minlength=len(ids)) > 0
        kind[untyped] = np.where(has_unit, BusKind.PV, BusKind.PQ)[untyped]
        source.warn(
            f"Bus {listing(ids[untyped])} has type 0, which is read as PV if a generator runs "
            "there, and otherwise as PQ."
        )
    able &= kind[units["bus"]] != BusKind.ISOLATED
    if able.any() and (kind[units["bus"][able]] == BusKind.PQ).all():
        chosen = units["bus"][able][np.argmax(units["p_max"][able])]
        kind[chosen] = BusKind.SLACK
        source.warn(
            f"Every running generator is on a PQ bus, so bus {ids[chosen]}, which has the largest, "
            "becomes the slack bus."
        )
    if (unset := able & (kind[units["bus"]] != BusKind.PQ) & (vm_set == 0)).any():
        stored = buses["vm"][units["bus"][unset]]
        vm_set[unset] = np.where(stored > 0, stored, 1)
        source.warn(
            f"A generator at bus {listing(ids[units['bus'][unset]])} has a voltage set point of 0, "
            "so it holds its bus's stored voltage."
        )
