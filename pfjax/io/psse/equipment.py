"""The buses, loads, generators, shunts and lines of a RAW file."""

from typing import Any

import numpy as np

from pfjax.grid import BusKind
from pfjax.io.draft import Draft, find, rating
from pfjax.io.psse.sections import RawFile
from pfjax.io.records import Records
from pfjax.io.remarks import listing


def buses_of(draft: Draft, records: Records, name: str = "I") -> np.ndarray:
    """The positions of the buses that a field names. A minus sign only marks a metered end."""
    return draft.bus_positions(records, np.abs(records.whole(name)))


def ratings(draft: Draft, records: Records) -> dict[str, Any]:
    """The first three ratings of a line or winding, as columns of `Branches`."""
    columns = {"rating": "RATE1", "rating_short_term": "RATE2", "rating_emergency": "RATE3"}
    return {name: rating(records.number(f, 0), draft.base_mva) for name, f in columns.items()}


def remote_buses(draft: Draft, bus: np.ndarray, ids: np.ndarray, running: Any) -> np.ndarray:
    """The remote bus that each device regulates, or -1 where PSS/E has it regulate its own."""
    buses = draft["buses"]
    target = find(buses["id"], ids)
    asked = (ids != 0) & (target != bus)
    allowed = (target >= 0) & np.isin(buses["kind"][target], (BusKind.PQ, BusKind.PV))
    allowed &= buses["kind"][bus] != BusKind.SLACK
    if len(local := np.unique(buses["id"][bus[asked & ~allowed & running]])):
        draft.source.warn(
            f"At bus {listing(local)} the set point holds locally, not at the remote bus given. "
            "PSS/E regulates only a remote bus of type 1 or 2, and never from a swing bus."
        )
    return np.where(asked & allowed, target, -1)


def add_buses(raw: RawFile, draft: Draft) -> None:
    records = raw["bus"]
    bus = draft.add(
        "buses",
        records,
        id=records.whole("I"),
        name=records.text("NAME"),
        area=records.whole("AREA", 1),
        zone=records.whole("ZONE", 1),
        kind=np.abs(records.whole("IDE", 1)),  # -2 is a generator bus at a reactive limit
        vm=records.number("VM", 1),
        va=np.radians(records.number("VA", 0)),
        base_kv=records.number("BASKV", 0),
        vm_min=records.number("NVLO", 0.9),
        vm_max=records.number("NVHI", 1.1),
    )
    g, b = (records.number(name, 0) / draft.base_mva for name in ("GL", "BL"))  # revision 30
    draft.add("shunts", records, (g != 0) | (b != 0), bus=bus, g=g, b=b)


def add_loads(raw: RawFile, draft: Draft) -> None:
    records = raw["load"]
    p = np.array([records.number(name, 0) for name in ("PL", "IP", "YP")]) / draft.base_mva
    q = np.array([records.number(name, 0) for name in ("QL", "IQ", "YQ")]) / draft.base_mva
    q[2] *= -1  # YQ is a susceptance
    bus, name, in_service = buses_of(draft, records), records.text("ID", "1"), records.status()

    def add(where: Any, **columns: Any) -> None:
        draft.add("loads", records, where, bus=bus, name=name, in_service=in_service, **columns)

    # Parts are held as shares of their sum, so parts that cancel need rows of their own.
    apart = np.any([np.abs(x.sum(0)) < 1e-6 * np.abs(x).sum(0) for x in (p, q)], axis=0)
    columns = {}
    for power, parts in (("p", p), ("q", q)):
        total = columns[power] = np.where(apart, parts[0], parts.sum(0))
        shares = np.where(apart | (total == 0), 0, parts / total)
        columns |= {f"{power}_current": shares[1], f"{power}_impedance": shares[2]}
    add(True, **columns)
    for part, law in ((1, "current"), (2, "impedance")):
        whole = {f"p_{law}": 1, f"q_{law}": 1}
        add(apart & ((p[part] != 0) | (q[part] != 0)), p=p[part], q=q[part], **whole)
    if apart.any():
        ids = listing(draft["buses"]["id"][bus[apart]])
        draft.source.note(f"The ZIP parts of a load at bus {ids} cancel, so each has its own row.")

    p_made, q_made = (records.number(field, 0) / draft.base_mva for field in ("DGENP", "DGENQ"))
    if (generating := (records.whole("DGENF", 0) != 0) & ((p_made != 0) | (q_made != 0))).any():
        add(generating, p=-p_made, q=-q_made)
        draft.source.note(
            f"Distributed generation at loads ({generating.sum()}) is in negative loads."
        )


def add_generators(raw: RawFile, draft: Draft) -> None:
    records, base = raw["generator"], draft.base_mva
    bus, running = buses_of(draft, records), records.status()
    p, q = records.number("PG", 0), records.number("QG", 0)
    q_min, q_max = records.number("QB", -9999), records.number("QT", 9999)

    mode, factor = records.whole("WMOD", 0), records.number("WPF", 1)
    by_factor = np.isin(mode, (2, 3))
    faulty = by_factor & ((factor == 0) | (np.abs(factor) > 1))
    records.refuse(faulty, "WPF is {:g}. Give a power factor, from -1 to 1 and not 0.", factor)
    q_wind = p * np.sqrt(1 - factor**2) / factor
    q = np.where(mode == 3, q_wind, q)
    q_min = np.select([mode == 2, mode == 3], [-np.abs(q_wind), q], q_min)
    q_max = np.select([mode == 2, mode == 3], [np.abs(q_wind), q], q_max)

    regulated = remote_buses(draft, bus, records.whole("IREG", 0), running)
    of_plant = np.full(len(draft["buses"]["id"]), -1)
    of_plant[bus[running]] = regulated[running]
    if len(mixed := np.unique(bus[running & (of_plant[bus] != regulated)])):
        draft.source.warn(
            f"The units at bus {listing(draft['buses']['id'][mixed])} differ in IREG, "
            "so all take that of the last one in service. Give them the same."
        )
    draft.add(
        "generators",
        records,
        bus=bus,
        name=records.text("ID", "1"),
        regulated_bus=np.where(np.isin(bus, bus[running]), of_plant[bus], regulated),
        p=p / base,
        q=q / base,
        vm_set=records.number("VS", 1),
        p_min=records.number("PB", -9999) / base,
        p_max=records.number("PT", 9999) / base,
        q_min=q_min / base,
        q_max=q_max / base,
        base_mva=records.number("MBASE", base),
        r_source=records.number("ZR", 0),
        x_source=records.number("ZX", 1),
        in_service=running,
    )
    if (stepped := (records.number("RT", 0) != 0) | (records.number("XT", 0) != 0)).any():
        draft.source.note(
            "Step-up transformers inside generator records (RT, XT, GTAP) are left out, as in "
            f"PSS/E's power flow, at bus {listing(np.unique(draft['buses']['id'][bus[stepped]]))}."
        )
    if (records.number("RMPCT", 100) != 100).any():
        draft.source.note("The plants' shares of a regulated bus's Mvar (RMPCT) are not used.")


def add_fixed_shunts(raw: RawFile, draft: Draft) -> None:
    records = raw["fixed shunt"]
    draft.add(
        "shunts",
        records,
        bus=buses_of(draft, records),
        name=records.text("ID", "1"),
        g=records.number("GL", 0) / draft.base_mva,
        b=records.number("BL", 0) / draft.base_mva,
        in_service=records.status(),
    )


def add_switched_shunts(raw: RawFile, draft: Draft) -> None:
    records, ids = raw["switched shunt"], draft["buses"]["id"]
    bus, in_service = buses_of(draft, records), records.status()
    b = records.number("BINIT", 0) / draft.base_mva
    name = records.text("ID", "1")
    shunt = draft.add("shunts", records, bus=bus, name=name, b=b, in_service=in_service)

    steps, size, available = (
        np.array([records.number(f"{field}{block}", default) for block in range(1, 9)])
        for field, default in (("N", 0), ("B", 0), ("S", 1))
    )
    used = np.logical_and.accumulate((steps != 0) & (size != 0)) & (available != 0)
    blocks = used * steps * size / draft.base_mva
    smallest = np.where(used, np.abs(size), np.inf).min(0)
    mode, remote = records.whole("MODSW", 1), records.whole("SWREG", 0)
    target = np.where(remote == 0, bus, find(ids, remote))
    low, high = records.number("VSWLO", 1), records.number("VSWHI", 1)
    regulates = np.isin(mode, (1, 2)) & used.any(0) & (target >= 0) & (low <= high)
    draft.add(
        "shunt_regulators",
        records,
        regulates,
        shunt=shunt,
        bus=target,
        vm_min=low,
        vm_max=high,
        b_min=blocks.clip(max=0).sum(0),
        b_max=blocks.clip(min=0).sum(0),
        step=np.where(mode == 1, smallest / draft.base_mva, 0),
        in_service=in_service,
    )
    if (uneven := regulates & (mode == 1) & (used & (np.abs(size) != smallest)).any(0)).any():
        draft.source.note(
            f"The switched shunt at bus {listing(ids[bus[uneven]])} has blocks of several sizes. "
            "Its regulator moves in steps of the smallest."
        )
    if (fixed := (mode != 0) & ~regulates).any():
        draft.source.note(
            f"The switched shunt at bus {listing(ids[bus[fixed]])} stays at BINIT: it does not "
            "control a voltage, or lacks blocks, a band or a bus to control."
        )


def add_lines(raw: RawFile, draft: Draft) -> None:
    """Add the non-transformer branches, and then the switching devices."""
    for kind, x_default, states in (
        ("branch", None, (0, 1)),
        ("switching device", 1e-4, (0, 1, 2)),
    ):
        records = raw[kind]
        r, x = records.number("R", 0), records.number("X", x_default)
        draft.add(
            "branches",
            records,
            from_bus=buses_of(draft, records),
            to_bus=buses_of(draft, records, "J"),
            name=records.text("NAME"),
            circuit=records.text("CKT", "1"),
            tie=(r == 0) & (np.abs(x) <= raw.tie_threshold),
            r=r,
            x=x,
            b=records.number("B", 0),
            g_from=records.number("GI", 0),
            b_from=records.number("BI", 0),
            g_to=records.number("GJ", 0),
            b_to=records.number("BJ", 0),
            closed=records.code("STAT", states, 1) != 0,  # 2 is stuck closed
            **ratings(draft, records),
        )
