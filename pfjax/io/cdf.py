"""Reading the IEEE Common Data Format."""

import itertools
import re

import numpy as np

from pfjax.grid import BusKind, Grid
from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft, find, rating
from pfjax.io.ledger import Ledger, Modelled, harmless, modelled
from pfjax.io.records import MAX_NAME, Records, to_number
from pfjax.io.remarks import listing
from pfjax.io.source import Source
from pfjax.io.untidy import in_order, mend_voltage_control, record_crossed_limits

# The last column of each field, counted from 1. A field begins where the one before it ends.
_BUS = {
    "number": 5, "name": 17, "area": 20, "zone": 23, "type": 26, "voltage": 33, "angle": 40,
    "load MW": 49, "load Mvar": 58, "generation MW": 67, "generation Mvar": 75, "base kV": 83,
    "desired voltage": 90, "maximum": 98, "minimum": 106, "G": 114, "B": 122, "remote bus": 127,
}  # fmt: skip
_BRANCH = {
    "tap bus": 4, "Z bus": 9, "area": 12, "zone": 15, "circuit": 17, "type": 19, "R": 29, "X": 40,
    "B": 50, "rating 1": 55, "rating 2": 61, "rating 3": 67, "control bus": 72, "side": 74,
    "ratio": 82, "angle": 90, "lowest setting": 97, "highest setting": 104, "step": 111,
    "minimum": 119, "maximum": 126,
}  # fmt: skip
LEDGERS: dict[str, Ledger] = {
    "title": modelled("base") | harmless("date originator year season case", "descriptive"),
    "bus": dict.fromkeys(_BUS, Modelled()),
    "branch": dict.fromkeys(_BRANCH, Modelled())
    | harmless("area zone", "only for reports")
    | harmless("side", "the power flow finds which way a tap must move"),
    "loss zone": harmless("number name", "only for reports"),
    "interchange": modelled("area slack export tolerance")
    | harmless("slack_name code name", "descriptive"),
    "tie line": harmless("bus area far_bus far_area circuit", "only for the interchange"),
}
_WORD = re.compile(r"[-+]?(?:[^\s+-]|(?<=\d[eEdD])[-+])+|\S")  # a sign begins a new number
_BUS_DATA = re.compile(r"^[ \t]*+BUS[ \t]++DATA[ \t]++FOLLOW", re.IGNORECASE | re.MULTILINE)
_TITLE_BASE = re.compile(r"(?<!\S)(\d+\.?\d*)\s+\d{4}(?!\d)")  # the year follows it
_KINDS = np.array([BusKind.PQ, BusKind.PQ, BusKind.PV, BusKind.SLACK])


def recognises(source: Source) -> bool:
    return bool(_BUS_DATA.search(source.text, 0, 10_000))


def read(source: Source) -> Grid:
    """The grid of a CDF file. Sections are read to their `-999`, as the counts are often wrong."""
    lines = [(n, text) for n, text in enumerate(source.text.split("\n"), 1) if text.strip()]
    buses, branches = _section(source, lines, "bus"), _section(source, lines, "branch")
    draft = Draft(source, _base_mva(source, *lines[0]))
    with np.errstate(all="ignore"):
        _add_buses(draft, buses)
        _add_branches(draft, branches)
    mend_voltage_control(source, draft["buses"], draft["generators"])
    record_crossed_limits(source, draft["buses"], draft["generators"], draft["branches"])
    _record_interchange(draft, lines)
    return draft.grid()


def _record_interchange(draft: Draft, lines: list[tuple[int, str]]) -> None:
    has_section = any(text.upper().split()[:2] == ["INTERCHANGE", "DATA"] for _, text in lines)
    if has_section and len(np.unique(draft["buses"]["area"])) > 1:
        draft.source.omit(
            "The areas' scheduled exports are not held: the slack bus balances them all.",
            Topic.REGULATORS,
        )


def _base_mva(source: Source, line: int, title: str) -> float:
    found = _TITLE_BASE.search(title[:MAX_NAME])
    base = to_number(found[1] if found else title[30:37].strip())
    if not 0 < base < np.inf:
        raise source.error("the title has no MVA base. Put it in columns 32 to 37.", line)
    return base


def _section(source: Source, lines: list[tuple[int, str]], kind: str) -> Records:
    heading = [kind.upper(), "DATA"]
    rest = itertools.dropwhile(lambda line: line[1].upper().split()[:2] != heading, lines)
    if next(rest, None) is None:
        raise source.error(f"no line begins {kind.upper()} DATA FOLLOWS. Is the file cut short?")
    ends = _BUS if kind == "bus" else _BRANCH
    records = Records(source, kind, list(ends))
    for line, text in rest:
        if text.lstrip().startswith("-9"):
            return records
        if (fields := _fields(text, ends)) is None:
            raise source.error(
                f"this {kind} record has neither {len(ends)} fields nor a number in each field's "
                "columns. Align it with the others, and end the section with -999.",
                line,
            )
        records.append(fields, line)
    raise source.error(
        f"the {kind} data do not end with -999. Is the file cut short?", lines[-1][0]
    )


def _fields(text: str, ends: dict[str, int]) -> list[str] | None:
    """Cut a record by its words if all are there, as real files stray from the columns."""
    has_name, aligned = "name" in ends, "\t" not in text
    cut = [text[start:end].strip() for start, end in itertools.pairwise([0, *ends.values()])]
    head, start = (cut[:2], ends["name"]) if has_name else ([], 0)
    words = list(_WORD.finditer(text[:MAX_NAME], start if aligned else 0))
    if aligned:
        # A sequence number may follow the last field.
        numbers = [word[0] for word in words if word.start() < max(ends.values())]
        # A long name puts its end among the numbers, and then the fourth is not the voltage.
        if len(head) + len(numbers) == len(ends) and (not has_name or "." in numbers[3]):
            return head + numbers
        if not any(field and np.isnan(to_number(field)) for field in cut[len(head) :]):
            return cut
    if not has_name:
        return [word[0] for word in words] if len(words) == len(ends) else None
    # Tabs, or a name of another length: the numbers are the last words.
    words, count = list(_WORD.finditer(text[:MAX_NAME])), len(ends) - 2
    if len(words) <= count or "." not in words[3 - count][0]:  # the voltage
        return None
    name = " ".join(text[words[0].end() : words[-count].start()].split())
    return [words[0][0], name, *(word[0] for word in words[-count:])]


def _add_buses(draft: Draft, records: Records) -> None:
    def power(name: str) -> np.ndarray:
        return records.number(name, 0) / draft.base_mva

    ids, code = records.whole("number"), records.code("type", range(4), 0)
    vm = records.number("voltage", 1)
    low, high = records.number("minimum", 0), records.number("maximum", 0)
    by_voltage = (code == 1) & (high > 0)  # for the other types these limits are Mvar
    bus = draft.add(
        "buses",
        records,
        id=ids,
        name=records.text("name"),
        area=records.whole("area", 1),
        zone=records.whole("zone", 1),
        kind=_KINDS[code],
        vm=vm,
        va=np.radians(records.number("angle", 0)),
        base_kv=records.number("base kV", 0),
        vm_min=np.where(by_voltage, low, 0.9),
        vm_max=np.where(by_voltage, high, 1.1),
    )
    p, q, g, b = (
        power("load MW"),
        power("load Mvar"),
        records.number("G", 0),
        records.number("B", 0),
    )
    draft.add("loads", records, (p != 0) | (q != 0), bus=bus, p=p, q=q)
    draft.add("shunts", records, (g != 0) | (b != 0), bus=bus, g=g, b=b)

    p, q, low, high = map(power, ("generation MW", "generation Mvar", "minimum", "maximum"))
    limited = (code >= 2) & ((low != 0) | (high != 0))
    desired, remote = records.number("desired voltage", 0), records.whole("remote bus", 0)
    is_remote = (code == 2) & (remote != 0) & (remote != ids) & (desired > 0)
    draft.add(
        "generators",
        records,
        (code >= 2) | (p != 0) | (q != 0),
        bus=bus,
        regulated_bus=draft.bus_positions(records, remote, where=is_remote),
        p=p,
        q=q,
        vm_set=np.where(desired > 0, desired, vm),
        p_min=np.minimum(p, 0),
        q_min=np.where(limited, low, -np.inf),
        q_max=np.where(limited, high, np.inf),
    )
    if len(rows := ids[by_voltage]):
        draft.source.omit(
            f"Bus {listing(rows)}, of type 1, holds its Mvar even beyond its voltage limits.",
            Topic.REACTIVE_LIMITS,
        )


def _add_branches(draft: Draft, records: Records) -> None:
    base, ratio = draft.base_mva, records.number("ratio", 0)
    branch = draft.add(
        "branches",
        records,
        from_bus=draft.bus_positions(records, records.whole("tap bus")),
        to_bus=draft.bus_positions(records, records.whole("Z bus")),
        circuit=records.text("circuit", "1"),
        r=records.number("R", 0),
        x=records.number("X"),
        b=records.number("B", 0),
        tap=np.where(ratio == 0, 1, ratio),
        shift=np.radians(records.number("angle", 0)),
        rating=rating(records.number("rating 1", 0), base),
        rating_short_term=rating(records.number("rating 2", 0), base),
        rating_emergency=rating(records.number("rating 3", 0), base),
    )
    code = records.code("type", range(5), 0)
    low, high = in_order(records, ("lowest setting", 0), ("highest setting", 0), code >= 2)
    floor, ceiling = in_order(records, ("minimum", 0), ("maximum", 0), code >= 2)
    step = records.number("step", 0)
    target = find(draft["buses"]["id"], records.whole("control bus", 0))
    usable = low < high
    taps, shifts = usable & (code == 2) & (target >= 0) & (low > 0), usable & (code == 4)
    voltages = {"bus": target, "vm_min": floor, "vm_max": ceiling}
    ratios = {"tap_min": low, "tap_max": high, "step": step}
    draft.add("tap_regulators", records, taps, branch=branch, **voltages, **ratios)
    powers = {"p_min": floor / base, "p_max": ceiling / base}
    angles = dict(
        zip(("shift_min", "shift_max", "step"), np.radians([low, high, step]), strict=True)
    )
    draft.add("shift_regulators", records, shifts, branch=branch, **powers, **angles)
    if len(rows := np.flatnonzero((code >= 2) & usable & ~taps & ~shifts) + 1):
        draft.source.omit(
            f"Branch {listing(rows)} stays at its setting: it controls Mvar, or lacks a bus to "
            "control.",
            Topic.REGULATORS,
        )
