"""Records what a pandapower network holds beyond the grid, as the ledgers of `fields` have it."""

from typing import Any

import numpy as np

from pfjax.grid.origin import Topic
from pfjax.io.ledger import Recorded, record_ignored
from pfjax.io.pandapower.elements import Elements
from pfjax.io.pandapower.fields import COLUMNS, OPTIONS, TABLES
from pfjax.io.remarks import listing
from pfjax.io.source import Source

# Any other controller changes the set points that a power flow starts from.
_CONTROLLERS = {
    "ConstControl": Topic.TIME_SERIES,
    **dict.fromkeys(
        ("DiscreteTapControl", "ContinuousTapControl", "VmSetTapControl"), Topic.REGULATORS
    ),
    "DiscreteShuntController": Topic.REGULATORS,
}


def record_omissions(net: Any, source: Source) -> None:
    for kind, table in net.items():
        if not hasattr(table, "columns") or not len(table) or str(kind).startswith(("_", "res_")):
            continue
        if kind in COLUMNS:
            _record_columns(Elements(source, net, kind))
        else:
            _record_table(source, kind, table)
    _record_controllers(Elements(source, net, "controller"))
    _record_options(source, net.get("user_pf_options", {}))
    if len(net.get("profiles", ())):
        source.omit("The network's own profiles are not used.", Topic.TIME_SERIES)


def _record_columns(rows: Elements) -> None:
    def differs(column: str, neutral: Any) -> Any:
        if column not in rows.frame:
            return False
        entries = rows.frame[column].astype(object).where(rows.frame[column].notna(), neutral)
        return np.array([not _is_same(entry, neutral) for entry in entries]) & rows.flag()

    record_ignored(rows.source, COLUMNS[rows.kind], rows.kind, rows.index, differs)
    if own := [str(name) for name in rows.frame if name not in COLUMNS[rows.kind]]:
        rows.source.note(f"These columns of {rows.kind} are not used: {listing(own, 12)}.")


def _is_same(entry: Any, neutral: Any) -> bool:
    return bool(np.isscalar(entry) and entry == neutral)


def _record_table(source: Source, kind: str, table: Any) -> None:
    entry = TABLES.get(kind)
    if entry is None and "in_service" in table and any("bus" in str(name) for name in table):
        entry = Recorded("a kind of element that is unknown", Topic.NETWORK)
    if entry is None:
        source.note(f"The table {kind} is not used.")
    elif isinstance(entry, Recorded):
        states = np.ravel(table["in_service"]) if "in_service" in table else np.ones(len(table))
        if count := sum(not _is_same(state, False) for state in states):
            source.omit(
                f"The {kind} elements ({count}) are not modelled, and are left out: "
                f"{entry.meaning}.",
                entry.topics,
            )


def _record_controllers(rows: Elements) -> None:
    objects = rows.frame["object"][rows.flag()] if "object" in rows.frame else ()
    by_topic: dict[Topic, list[str]] = {}
    for kind in sorted({c if isinstance(c, str) else type(c).__name__ for c in objects}):
        by_topic.setdefault(_CONTROLLERS.get(kind, Topic.NETWORK), []).append(kind)
    for topic, kinds in by_topic.items():
        rows.source.omit(
            f"Controllers ({listing(kinds)}) do not act, as in runpp without run_control. "
            "Taps and set points stay as stored.",
            topic,
        )


def _record_options(source: Source, options: dict[str, Any]) -> None:
    for name, value in options.items():
        entry = OPTIONS.get(name, Recorded("it is unknown", Topic.NETWORK, None))
        if isinstance(entry, Recorded) and not _is_same(value, entry.neutral):
            source.omit(
                f"{name!s:.40} in user_pf_options is not applied: {entry.meaning}.", entry.topics
            )
