"""The generators of a RAW file. PSS/E calls the machines of one bus a plant."""

from typing import Any

import numpy as np

from pfjax.grid import BusKind
from pfjax.grid.origin import Topic
from pfjax.io.devices import holding_units
from pfjax.io.draft import Draft
from pfjax.io.islands import components
from pfjax.io.psse.equipment import buses_of, remote_buses
from pfjax.io.psse.sections import RawFile
from pfjax.io.records import Records
from pfjax.io.remarks import listing
from pfjax.io.untidy import mend_voltage_control

_TECHNOLOGIES = np.array(["", "wind", "wind", "wind", "static"])  # by WMOD
_ROUNDING_MVAR = 0.01


def add_generators(raw: RawFile, draft: Draft) -> None:
    records, base = raw["generator"], draft.base_mva
    bus, running = buses_of(draft, records), records.status()
    mode, baseload = records.code("WMOD", range(5), 0), records.whole("BASLOD", 0)
    reactive = _reactive_control(draft, records, mode, bus, running)
    r_step_up, x_step_up, tap = (records.number(name, 0) for name in ("RT", "XT", "GTAP"))
    draft.add(
        "generators",
        records,
        bus=bus,
        name=records.text("ID", "1"),
        p=records.number("PG", 0) / base,
        vm_set=records.number("VS", 1),
        p_min=records.number("PB", -9999) / base,
        p_max=records.number("PT", 9999) / base,
        base_mva=records.number("MBASE", base),
        r_source=records.number("ZR", 0),
        x_source=records.number("ZX", 1),
        in_service=running,
        technology=_TECHNOLOGIES[mode],
        dispatchable=baseload != 2,
        r_step_up=r_step_up,
        x_step_up=x_step_up,
        tap_step_up=np.where(((r_step_up != 0) | (x_step_up != 0)) & (tap != 0), tap, 1),
        **reactive,
    )
    buses, units = draft["buses"], draft["generators"]
    mend_voltage_control(draft.source, buses, units)
    units["regulated_bus"] = _regulated_buses(draft, records)

    def at(rows: np.ndarray) -> str:
        return listing(np.unique(buses["id"][bus[rows]]))

    if (idle := running & (buses["kind"][bus] == BusKind.PQ)).any():
        units["in_service"] = running = running & ~idle
        draft.source.warn(
            f"The machines at bus {at(idle)} have status 1, but are out of service, as in PSS/E, "
            "because the bus has type 1. To run them give it type 2, with QT = QB for fixed Mvar."
        )
    if (rows := running & (baseload != 0) & (baseload != 2)).any():
        draft.source.omit(
            f"A machine at bus {at(rows)} may move only one way (BASLOD), but a dispatch moves it "
            "either way.",
            Topic.DISPATCH,
        )


def _reactive_control(
    draft: Draft, records: Records, mode: np.ndarray, bus: np.ndarray, running: np.ndarray
) -> dict[str, Any]:
    """Each machine's Mvar, its limits, and whether it holds a voltage."""
    ids, factor = draft["buses"]["id"], records.number("WPF", 1)
    by_factor = np.isin(mode, (2, 3))
    faulty = by_factor & ((factor == 0) | (np.abs(factor) > 1))
    records.refuse(faulty, "WPF is {:g}. Give a power factor, from -1 to 1 and not 0.", factor)
    q_wind = records.number("PG", 0) * np.sqrt(1 - factor**2) / factor
    q = np.where(mode == 3, q_wind, records.number("QG", 0))
    low = np.select([mode == 2, mode >= 3], [-np.abs(q_wind), q], records.number("QB", -9999))
    high = np.select([mode == 2, mode >= 3], [np.abs(q_wind), q], records.number("QT", 9999))
    # QT = QB marks a machine that does not regulate, unless the case was solved as if it did.
    fixed = (low == high) & ((mode == 2) | (np.abs(q - low) <= _ROUNDING_MVAR))
    is_held = np.bincount(bus[running & ~fixed], minlength=len(ids)) > 0
    needed = fixed & (draft["buses"]["kind"] == BusKind.SLACK)[bus] & ~is_held[bus]
    if (rows := needed & running & (mode >= 3)).any():
        draft.source.warn(
            f"Swing bus {listing(np.unique(ids[bus[rows]]))} has only machines of fixed Mvar "
            "(WMOD), so they hold its voltage all the same."
        )
    if (rows := by_factor & running & (np.abs(factor) < 1)).any():
        draft.source.omit(
            f"The power factor (WPF) of a machine at bus {listing(np.unique(ids[bus[rows]]))} sets "
            "its Mvar, or their limits, at the stored MW. They do not follow a change of output.",
            Topic.DISPATCH | Topic.TIME_SERIES,
        )
    fixed &= ~needed
    mvar = {"q": np.where(fixed, low, q), "q_min": low, "q_max": high}
    return {name: data / draft.base_mva for name, data in mvar.items()} | {"holds_voltage": ~fixed}


def _regulated_buses(draft: Draft, records: Records) -> np.ndarray:
    units, ids = draft["generators"], draft["buses"]["id"]
    bus, holds = units["bus"], units["in_service"] & units["holds_voltage"]
    regulated = remote_buses(draft, bus, records.whole("IREG", 0), holds)
    of_plant = np.full(len(ids), -1)
    of_plant[bus[holds]] = regulated[holds]
    if len(mixed := np.unique(bus[holds & (of_plant[bus] != regulated)])):
        draft.source.warn(
            f"The units at bus {listing(ids[mixed])} differ in IREG, "
            "so all take that of the last one in service. Give them the same."
        )
    return np.where(np.isin(bus, bus[holds]), of_plant[bus], regulated)


def share_mvar(raw: RawFile, draft: Draft) -> None:
    """Where several plants hold one voltage, split each one's RMPCT among its machines by range.

    Call it when the bus ties are in, and before any other generator is.
    """
    units, ids = draft["generators"], draft["buses"]["id"]
    bus, (rows, held) = units["bus"], holding_units(draft)
    node = components(draft, draft["branches"]["tie"])
    plants = np.bincount(node[held[np.unique(bus[rows], return_index=True)[1]]], minlength=len(ids))
    target = np.where(units["regulated_bus"] < 0, bus, units["regulated_bus"])
    shares = units["holds_voltage"] & (plants[node[target]] > 1)
    percent = np.zeros(len(ids))
    given = raw["generator"].number("RMPCT", 100)
    percent[bus] = given
    percent[bus[rows]] = given[rows]  # as with IREG, the last in service speaks for the plant
    running = np.isin(np.arange(len(bus)), rows)
    if (faulty := shares & running & (percent[bus] <= 0)).any():
        draft.source.warn(
            f"The plant at bus {listing(np.unique(ids[bus[faulty]]))} has no positive RMPCT, so it "
            "and those that hold the same voltage share the Mvar by their ranges."
        )
    width = (units["q_max"] - units["q_min"]).clip(min=_ROUNDING_MVAR / draft.base_mva)
    total = np.bincount(bus, width * running, len(ids))
    total = np.where(total > 0, total, np.bincount(bus, width, len(ids)))
    units["q_share"] = np.where(shares, percent[bus].clip(min=0) * width / total[bus], 0)


def add_distributed_generation(raw: RawFile, draft: Draft) -> None:
    """Add what load records generate. Call it last, as these rows follow all other generators."""
    records = raw["load"]
    p, q = (records.number(field, 0) / draft.base_mva for field in ("DGENP", "DGENQ"))
    if not (generating := (records.whole("DGENF", 0) != 0) & ((p != 0) | (q != 0))).any():
        return
    draft.add(
        "generators",
        records,
        generating,
        bus=buses_of(draft, records),
        name="DG" + records.text("ID", "1"),  # a machine on the bus may have the load's id
        p=p,
        q=q,
        p_min=p.clip(max=0),
        p_max=p.clip(min=0),
        q_min=q,
        q_max=q,
        in_service=records.status(),
        technology="static",
        holds_voltage=False,
        dispatchable=False,
    )
    draft.source.note(
        f"Distributed generation at loads ({generating.sum()}) is in the last generators."
    )
