"""DC lines and FACTS devices of a RAW file, as their scheduled injections.

A line-commutated converter becomes a load. A converter that can hold a voltage becomes a generator
of fixed output. The records are kept, with the rows that stand in for them, for a model to replace.
"""

from typing import Any

import numpy as np

from pfjax.grid import BusKind
from pfjax.io.devices import Devices
from pfjax.io.draft import Draft
from pfjax.io.psse.equipment import buses_of, remote_buses
from pfjax.io.psse.sections import RawFile
from pfjax.io.records import Records, to_number, unquoted
from pfjax.io.remarks import listing

KEY = "psse"  # in `origin.extras`
_PARTS = {
    "two-terminal DC": ("two-terminal converter",),
    "VSC DC": ("VSC converter",),
    "multi-terminal DC": ("multi-terminal converter", "multi-terminal bus", "multi-terminal link"),
    "FACTS": (),
}
_TEXTS = ("NAME", "MNAME", "DCNAME", "DCCKT", "METER", "ID")


def add_converters(raw: RawFile, draft: Draft) -> dict[str, Devices]:
    """Add the injections, and return what belongs in `origin.extras`."""
    adders = (_add_two_terminal, _add_vsc, _add_multi_terminal, _add_facts)
    devices = Devices({}, {})
    for kind, add in zip(_PARTS, adders, strict=True):
        if len(raw[kind]):
            with devices.adding(draft, kind):
                add(raw, draft)
            devices.records[kind] = _as_dictionaries(raw, kind)
            draft.source.warn(
                f"The {kind} devices ({listing(raw[kind].text('NAME'))}) are not modelled. "
                "Added loads and generators inject their scheduled power."
            )
    return {KEY: devices} if devices.records else {}


def _as_dictionaries(raw: RawFile, kind: str) -> list[dict[str, Any]]:
    def entry(name: str, field: str) -> str | float:
        return unquoted(field) if name in _TEXTS else to_number(field)

    def convert(records: Records) -> list[dict[str, Any]]:
        named = (zip(records.names, row, strict=False) for row in records.rows)
        return [{name: entry(name, field) for name, field in row if field} for row in named]

    devices = convert(raw[kind])
    for part in _PARTS[kind]:
        for parent, line in zip(raw.parents.get(part, ()), convert(raw[part]), strict=True):
            devices[parent].setdefault(part, []).append(line)
    return devices


def _current(kv: np.ndarray, ohms: np.ndarray, mw: np.ndarray) -> np.ndarray:
    """The kA for which (kv + ohms·kA)·kA = mw."""
    return 2 * mw / (kv + np.sqrt(kv**2 + 4 * ohms * mw))


def _add_two_terminal(raw: RawFile, draft: Draft) -> None:
    lines, ends = raw["two-terminal DC"], raw["two-terminal converter"]
    mode, order = lines.code("MDC", (0, 1, 2), 0), lines.number("SETVL")
    ohms, scheduled = lines.number("RDC"), lines.number("VSCHD")

    def current(kv: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The current if the inverter is at kv - slope·kA. A negative order is its own power."""
        to_order = np.where(order > 0, ohms, 0) - slope
        by_power = _current(kv, to_order, np.abs(order))
        return np.select([mode == 1, mode == 2], [by_power, np.abs(order) / 1e3])

    compounding = lines.number("RCOMP", 0)
    ka = current(scheduled, compounding)
    inverter_kv = scheduled - compounding * ka
    # The voltage falls short of the schedule if an end cannot reach it at its lowest tap and angle.
    bridges, tap = ends.number("NB"), np.minimum(ends.number("TAP", 1), ends.number("TMN", 0.51))
    reach = bridges * _no_load_kv(draft, ends, tap) * np.cos(np.radians(ends.number("ANMN")))
    drop, resistance = 3 / np.pi * bridges * ends.number("XC"), 2 * bridges * ends.number("RC")
    for end, slope, margin in (
        (np.s_[1::2], (drop - resistance)[1::2], 0),
        (np.s_[::2], (drop + resistance)[::2] + ohms, lines.number("DELTI", 0)),
    ):  # with the rectifier at its limit, the inverter holds the current, less the margin
        short = (reach[end] - slope * ka < inverter_kv) & (ends.whole("IF", 0)[end] == 0)
        ka = np.where(short, current(reach[end], slope) * (1 - margin), ka)
        inverter_kv = np.where(short, reach[end] - slope * ka, inverter_kv)
    lines.refuse(
        (mode != 0) & ~((ka >= 0) & (inverter_kv > 0)),
        "the DC voltage cannot carry the order SETVL. Check VSCHD, and each end's EBAS and TR.",
    )
    kv = np.stack([inverter_kv + ohms * ka, inverter_kv], axis=-1).ravel()
    _add_bridges(draft, ends, np.repeat(lines.text("NAME"), 2), kv, np.outer(ka, [1, -1]).ravel())
    if ends.number("XCAP", 0).any():
        draft.source.warn("The Mvar drawn by DC converters ignores their commutating capacitors.")


def _no_load_kv(draft: Draft, records: Records, tap: np.ndarray) -> np.ndarray:
    """The ideal DC voltage of one bridge, at the stored AC voltage."""
    vm = draft["buses"]["vm"][buses_of(draft, records, "IBUS")]
    return 3 * np.sqrt(2) / np.pi * vm * records.number("EBAS") * records.number("TR", 1) / tap


def _add_multi_terminal(raw: RawFile, draft: Draft) -> None:
    lines, records = raw["multi-terminal DC"], raw["multi-terminal converter"]
    line = np.array(raw.parents.get(records.kind, ()), int)
    mode, order = lines.code("MDC", (0, 1, 2), 0)[line], records.number("SETVL")
    negative = records.whole("CNVCOD", 1) < 0
    holder = np.where(negative, lines.whole("VCONVN", 0)[line], lines.whole("VCONV")[line])
    holds, pole = records.whole("IBUS") == holder, 2 * line + negative
    kv = np.bincount(pole, holds * np.abs(order))[pole]
    records.refuse((mode != 0) & (kv == 0), "no converter holds this pole's voltage. Set VCONV.")
    ka = np.select([holds, mode == 1, mode == 2], [0, order / kv, order / 1e3])
    ka = np.where(holds, -np.bincount(pole, ka)[pole], ka)
    _add_bridges(draft, records, lines.text("NAME")[line], kv, ka)
    draft.source.note("The links of multi-terminal DC lines are taken to have no losses.")


def _add_bridges(
    draft: Draft, records: Records, names: np.ndarray, kv: np.ndarray, ka: np.ndarray
) -> None:
    """Add line-commutated converters at these DC voltages and currents, positive if rectifying."""
    bus, bridges = buses_of(draft, records, "IBUS"), records.number("NB")
    r, x = records.number("RC"), records.number("XC")
    drop = 3 / np.pi * x * np.abs(ka)
    behind_drop = kv / bridges + drop + 2 * r * ka  # the no-load voltage times cos(angle)
    no_load = _no_load_kv(draft, records, records.number("TAP", 1))
    # The firing or extinction angle at the stored voltage and tap, which moves to keep it in range.
    limits = np.radians(records.number("ANMN")), np.radians(records.number("ANMX"))
    angle = np.arccos((behind_drop / no_load).clip(-1, 1)).clip(limits[0], np.maximum(*limits))
    end = np.arccos((np.cos(angle) * (1 - 2 * drop / behind_drop)).clip(-1, 1))
    tan_phi = np.where(
        end - angle > 1e-6,
        (2 * (end - angle) + np.sin(2 * angle) - np.sin(2 * end))
        / (np.cos(2 * angle) - np.cos(2 * end)),
        np.tan(angle),
    )
    p = (kv + 2 * bridges * r * ka) * ka / draft.base_mva
    draft.add("loads", records, ka != 0, bus=bus, name=names, p=p, q=np.abs(p) * tan_phi)


def _add_vsc(raw: RawFile, draft: Draft) -> None:
    lines, records = raw["VSC DC"], raw["VSC converter"]
    control, setting = records.code("TYPE", (0, 1, 2)), records.number("DCSET")
    other = np.arange(len(records)) ^ 1
    running = np.repeat(lines.status("MDC"), 2) & (control != 0)
    linked = running & running[other]
    records.refuse(linked & (control == control[other]), "give one end TYPE 1 and one TYPE 2.")
    holds = control == 1
    kv, order = np.where(holds, setting, setting[other]), np.where(holds, setting[other], setting)
    ohms = np.repeat(lines.number("RDC"), 2)
    fixed, per_ka = records.number("ALOSS", 0) / 1e3, records.number("BLOSS", 0)
    least = records.number("MINLOSS", 0) / 1e3
    ka = loss = np.zeros(len(records))  # towards the converter whose power is ordered
    for _ in range(8):  # losses are a few percent, so each pass gains a digit or two
        ka = np.where(linked, _current(kv, -ohms, order + np.where(holds, loss[other], loss)), 0)
        loss = np.maximum(fixed + per_ka * np.abs(ka), least)
    records.refuse(~np.isfinite(ka), "the DC voltage cannot carry the power order. Check DCSET.")
    p = np.where(linked & ~holds, order, np.where(linked, -kv * ka, 0) - loss)

    by_voltage, ac = records.code("MODE", (1, 2), 1) == 1, records.number("ACSET", 1)
    faulty = running & ~by_voltage & ((ac == 0) | (np.abs(ac) > 1))
    records.refuse(faulty, "ACSET is {:g}. With MODE 2, give a power factor.", ac)
    bus, names = buses_of(draft, records, "IBUS"), np.repeat(lines.text("NAME"), 2)
    p, q = p / draft.base_mva, p / draft.base_mva * np.sqrt(1 - ac**2) / ac
    draft.add("loads", records, running & ~by_voltage, bus=bus, name=names, p=-p, q=-q)
    limits = records.number("MINQ", -9999), records.number("MAXQ", 9999)
    _add_sources(draft, records, running & by_voltage, bus, p, ac, limits, "VSREG", names)


def _add_facts(raw: RawFile, draft: Draft) -> None:
    records = raw["FACTS"]
    names, mode, bus = (
        records.text("NAME"),
        records.code("MODE", range(9), 1),
        buses_of(draft, records),
    )
    far_id = np.abs(records.whole("J", 0))
    in_series = far_id != 0
    far = draft.bus_positions(records, np.where(in_series, far_id, draft["buses"]["id"][bus]))
    p = records.number("PDES", 0) / draft.base_mva
    q = np.where(np.isin(mode, (6, 8)), 0, records.number("QDES", 0) / draft.base_mva)
    scheduled = in_series & np.isin(mode, (1, 5, 6, 7, 8))
    draft.add("loads", records, scheduled, bus=bus, name=names, p=p, q=q)
    draft.add("loads", records, scheduled, bus=far, name=names, p=-p, q=-q)
    r, x = (np.where(mode == 3, records.number(name, 0), 0) for name in ("SET1", "SET2"))
    passive = in_series & np.isin(mode, (2, 3, 4))
    draft.add("branches", records, passive, from_bus=bus, to_bus=far, name=names, r=r, x=x)
    if (injecting := in_series & (mode == 4)).any():
        draft.source.warn(f"The series voltage of {listing(names[injecting])} is left out.")
    mva, vm_set = records.number("SHMX", 9999), records.number("VSET", 1)
    has_shunt = (mode >= 1) & (mode <= 4) & (mva > 0)
    _add_sources(draft, records, has_shunt, bus, 0.0, vm_set, (-mva, mva), "FCREG", names)


def _add_sources(
    draft: Draft,
    records: Records,
    where: np.ndarray,
    bus: np.ndarray,
    p: Any,
    vm_set: np.ndarray,
    mvar_limits: tuple[np.ndarray, np.ndarray],
    remote_field: str,
    names: np.ndarray,
) -> None:
    """Add generators that hold a voltage. On a bus that has one, they join in its task."""
    units, kind = draft["generators"], draft["buses"]["kind"]
    regulated = remote_buses(draft, bus, records.whole(remote_field, 0), where)
    task = np.full(len(kind), -1)
    task[bus[where]] = regulated[where]
    task[units["bus"][units["in_service"]]] = units["regulated_bus"][units["in_service"]]
    kind[bus[where & (kind[bus] == BusKind.PQ)]] = BusKind.PV
    q_min, q_max = (mvar / draft.base_mva for mvar in mvar_limits)
    columns = {"p": p, "p_min": p, "p_max": p, "q_min": q_min, "q_max": q_max, "vm_set": vm_set}
    draft.add("generators", records, where, bus=bus, name=names, regulated_bus=task[bus], **columns)
