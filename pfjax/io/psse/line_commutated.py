"""Two-terminal and multi-terminal DC lines, as line-commutated converters."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pfjax.devices import dc_bases
from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft, find
from pfjax.io.islands import graph
from pfjax.io.psse.dc_circuits import add_resistances, current_for, new_dc_buses
from pfjax.io.psse.equipment import buses_of
from pfjax.io.psse.sections import RawFile
from pfjax.io.records import Records
from pfjax.io.remarks import listing
from pfjax.io.untidy import in_order

# With no margin both ends would hold the same current, and neither the voltage.
_LEAST_MARGIN = 1e-4


def add_two_terminal(raw: RawFile, draft: Draft) -> None:
    """The rectifier follows the set point, and the inverter holds the compounded voltage."""
    lines, ends = raw["two-terminal DC"], raw["two-terminal converter"]
    mode, order = lines.code("MDC", (0, 1, 2), 0), lines.number("SETVL")
    running, names, scheduled = mode != 0, lines.text("NAME"), lines.number("VSCHD")
    lines.refuse(running & (scheduled <= 0), "VSCHD is {:g}. Give the DC voltage.", scheduled)
    kv = np.where(scheduled > 0, scheduled, 1)
    bridges = _bridges(draft, ends, np.repeat(kv, 2), np.repeat(running, 2))
    ka = _expected_current(draft, lines, bridges, kv)
    lines.refuse(
        running & ~(ka >= 0),
        "the DC voltage cannot carry the set point SETVL. Check VSCHD, and each end's EBAS and TR.",
    )
    ka, base = np.where(running, ka, 0), draft.base_mva
    sent = np.abs(order) + (order < 0) * lines.number("RDC") * ka**2
    margin = lines.number("DELTI", 0).clip(_LEAST_MARGIN, 1)

    def both(rectifier: Any, inverter: Any) -> np.ndarray:
        return np.stack(np.broadcast_arrays(rectifier, inverter, kv)[:2], axis=1).ravel()

    dc_bus = new_dc_buses(draft, len(ends))
    draft.add(
        "lcc",
        ends,
        **bridges,
        name=np.repeat(names, 2),
        in_service=np.repeat(running, 2),
        dc_bus=dc_bus,
        inverter=both(False, True),
        control=both(np.where(mode == 2, "current", "power"), "voltage"),
        p_set=both((mode != 2) * sent / base, 0),
        id_set=both((mode == 2) * ka * kv / base, 0),
        r_compound=both(0, lines.number("RCOMP", 0) * base / kv**2),
        id_min=both(0, (1 - margin) * ka * kv / base),
    )
    add_resistances(draft, lines, dc_bus.reshape(-1, 2).T, kv, name=names, in_service=running)
    if len(at_inverter := names[(mode == 1) & (order < 0)]):
        draft.source.note(
            f"The power that {listing(at_inverter)} sets at its inverter is set at the "
            "rectifier, with the line's loss at the stored voltages."
        )
    _remark(draft, lines, ends, np.repeat(np.arange(len(lines)), 2), running)


def _expected_current(
    draft: Draft, lines: Records, bridges: dict[str, Any], kv: np.ndarray
) -> np.ndarray:
    """The kA that meet the set point, at the stored AC voltages."""
    order, ohms = lines.number("SETVL"), lines.number("RDC")

    def current(inverter_kv: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """If the inverter is at inverter_kv - slope·kA. A negative set point is its own power."""
        by_power = current_for(inverter_kv, np.where(order > 0, ohms, 0) - slope, np.abs(order))
        return np.where(lines.whole("MDC", 0) == 2, np.abs(order) / 1e3, by_power)

    slope = lines.number("RCOMP", 0)
    ka = current(kv, slope)
    inverter_kv = kv - slope * ka
    # The voltage falls short of the schedule if an end cannot reach it with its tap and angle.
    vm = draft["buses"]["vm"][bridges["bus"]]
    reach = (vm * bridges["tap_max"] * np.cos(bridges["angle_min"])).reshape(-1, 2).T * kv
    xc, rc = (bridges[name].reshape(-1, 2).T * kv**2 / draft.base_mva for name in ("xc", "rc"))
    for most, slope in (reach[1], xc[1] - rc[1]), (reach[0], xc[0] + rc[0] + ohms):
        ka = np.where(short := most - slope * ka < inverter_kv, current(most, slope), ka)
        inverter_kv = np.where(short, most - slope * ka, inverter_kv)
    return np.where(inverter_kv > 0, ka, np.nan)


def _bridges(draft: Draft, records: Records, kv: np.ndarray, running: np.ndarray) -> dict[str, Any]:
    """The columns of `LCC` that describe a converter's hardware, on the DC base `kv`."""
    count, valve_kv = records.number("NB"), records.number("EBAS") * records.number("TR", 1)
    taps = [records.number("TAP", 1), *in_order(records, ("TMN", 0.51), ("TMX", 1.5), running)]
    sound = (count > 0) & (valve_kv > 0) & (np.min(taps, axis=0) > 0)
    records.refuse(running & ~sound, "NB, EBAS, TR and the taps must be positive. Correct them.")
    # PSS/E's tap divides the AC voltage. A stored tap outside its range is still allowed.
    ratios = np.where(sound, dc_bases(draft.base_mva, valve_kv, count).kv / kv / taps, 1)
    lowest, highest = np.radians(in_order(records, ("ANMN", None), ("ANMX", None), running))
    ohm = kv**2 / draft.base_mva
    return {
        "bus": buses_of(draft, records, "IBUS"),
        "xc": 3 / np.pi * count * records.number("XC") / ohm,
        "rc": 2 * count * records.number("RC") / ohm,
        "k": 0.0,
        "tap": ratios[0],
        "tap_min": ratios.min(axis=0),
        "tap_max": ratios.max(axis=0),
        "angle_min": lowest,
        "angle_set": lowest,
        "angle_band": (highest.clip(max=np.pi / 2) - lowest).clip(min=0),
    }


def add_multi_terminal(raw: RawFile, draft: Draft) -> None:
    """Each pole is a DC grid of its own, with an ideal return."""
    lines = raw["multi-terminal DC"]
    records, buses, links = (raw[f"multi-terminal {p}"] for p in ("converter", "bus", "link"))
    line, line_of_bus, line_of_link = (
        np.array(raw.parents.get(part.kind, ()), int) for part in (records, buses, links)
    )

    def dc_bus(rows: Records, of: np.ndarray, name: str, column: str, where: Any = True) -> Any:
        """The DC bus record, of each row's own line, that has the row's `name` in its `column`."""
        wanted = np.abs(rows.whole(name, 0))
        found = find(line_of_bus + 1j * buses.whole(column, 0), of + 1j * wanted)
        message = f"{name} is {{}}, but no DC bus of this line has that {column}. Correct it."
        rows.refuse((found < 0) & where, message, wanted)
        return found

    at = dc_bus(records, line, "IBUS", "IB")
    has_return = (buses.whole("IB", 0) != 0) & (buses.whole("IDC2", 0) != 0)
    returns = dc_bus(buses, line_of_bus, "IDC2", "IDC", has_return)[has_return]
    ends = np.array([dc_bus(links, line_of_link, name, "IDC") for name in ("IDC", "JDC")])
    part = connected_components(graph(ends[0], ends[1], len(buses)), directed=False)[1]

    modes, order = lines.code("MDC", (0, 1, 2), 0), records.number("SETVL")
    negative, mode = records.whole("CNVCOD", 1) < 0, modes[line]
    holder = np.where(negative, lines.whole("VCONVN", 0)[line], lines.whole("VCONV")[line])
    holds, pole = records.whole("IBUS") == holder, 2 * line + negative
    kv = np.bincount(pole, holds * np.abs(order))[pole]
    records.refuse((mode != 0) & (kv == 0), "no converter holds this pole's voltage. Set VCONV.")
    kv = np.where(kv > 0, kv, 1)
    p = ~holds * order * np.where(mode == 2, kv / 1e3, 1) / draft.base_mva
    p = np.where(holds, -np.bincount(pole, p)[pole], p)

    names = lines.text("NAME")
    in_series = np.isin(
        np.arange(len(lines)), line_of_bus[returns[np.isin(part[returns], part[at])]]
    )
    ids, bridges = new_dc_buses(draft, len(buses)), _bridges(draft, records, kv, mode != 0)
    draft.add(
        "lcc",
        records,
        ~in_series[line],
        **bridges,
        name=names[line],
        in_service=mode != 0,
        dc_bus=ids[at],
        inverter=p < 0,
        control=np.select([holds, mode == 2], ["voltage", "current"], "power"),
        p_set=np.abs(p) * (~holds & (mode != 2)),
        id_set=np.abs(p) * (~holds & (mode == 2)),
    )
    base_kv = np.zeros(len(buses))
    base_kv[part[at]] = kv
    on_pole = base_kv[part[ends[0]]] > 0
    kept = {"where": on_pole & ~in_series[line_of_link], "in_service": modes[line_of_link] != 0}
    add_resistances(
        draft, links, ids[ends], base_kv[part[ends[0]]], name=names[line_of_link], **kept
    )

    running = (modes != 0) & ~in_series
    resistive = line_of_bus[returns[buses.number("RGRND", 0)[returns] != 0]]
    if len(rows := np.intersect1d(np.append(resistive, line_of_link[~on_pole]), running.nonzero())):
        draft.source.warn(f"The return path of {listing(names[rows])} has no resistance here.")
    if in_series.any():
        load = {"bus": bridges["bus"], "name": names[line], "in_service": mode != 0}
        draft.add("loads", records, in_series[line], p=p, q=np.abs(p) / 2, **load)
        draft.source.warn(
            f"{listing(names[in_series])} has converters in series, which are not modelled. Loads "
            "stand in for them: each draws its set point with no DC loss, and half as many Mvar."
        )
    _remark(draft, lines, records, line, running)


def _remark(
    draft: Draft, lines: Records, converters: Records, line: np.ndarray, running: np.ndarray
) -> None:
    names, source = lines.text("NAME"), draft.source
    for field, sentence in {
        "XCAP": "The commutating capacitors of {} are left out.",
        "IC": "The angles of {} are measured at the converter's bus, not at the one given.",
        "IF": "{} moves its converter's own tap, in place of that of the AC transformer given.",
    }.items():
        if len(rows := np.unique(line[(converters.number(field, 0) != 0) & running[line]])):
            source.warn(sentence.format(listing(names[rows])))
    if running.any():
        sentence = f"The converter taps of {listing(names[running])} move without steps."
        source.omit(sentence, Topic.REGULATORS)
