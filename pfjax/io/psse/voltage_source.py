"""VSC DC lines, as voltage-source converters."""

import numpy as np

from pfjax.io.draft import Draft
from pfjax.io.psse.dc_circuits import add_resistances, current_for, new_dc_buses
from pfjax.io.psse.equipment import buses_of, remote_buses
from pfjax.io.psse.sections import RawFile
from pfjax.io.records import Records
from pfjax.io.remarks import listing
from pfjax.io.untidy import in_order


def add_vsc_lines(raw: RawFile, draft: Draft) -> None:
    """One end holds the DC voltage, and the other its power. An end alone only gives Mvar."""
    lines, records = raw["VSC DC"], raw["VSC converter"]
    control, setting = records.code("TYPE", (0, 1, 2)), records.number("DCSET")
    other, base = np.arange(len(records)) ^ 1, draft.base_mva
    running = np.repeat(lines.status("MDC"), 2) & (control != 0)
    paired = control + control[other] == 3
    linked = running & running[other]
    records.refuse(linked & ~paired, "give one end TYPE 1 and one TYPE 2.")
    holds = control == 1
    kv, order = np.where(holds, setting, setting[other]), np.where(holds, setting[other], setting)
    records.refuse(linked & holds & (kv <= 0), "DCSET is {:g}. Give the DC voltage.", kv)
    paired &= kv > 0
    kv, order = np.where(paired, kv, 1), paired * order
    ka, loss = _schedule(records, linked, kv, np.repeat(lines.number("RDC"), 2), order)
    supplied = np.where(linked & ~holds, order, -kv * ka - loss)

    by_voltage, ac = records.code("MODE", (1, 2), 1) == 1, records.number("ACSET", 1)
    is_factor = (ac != 0) & (np.abs(ac) <= 1)
    message = "ACSET is {:g}. With MODE 2, give a power factor."
    records.refuse(running & ~by_voltage & ~is_factor, message, ac)
    bus, names = buses_of(draft, records, "IBUS"), np.repeat(lines.text("NAME"), 2)
    remote = remote_buses(draft, bus, records.whole("VSREG", 0), running & by_voltage)
    is_remote, vm_set = by_voltage & (remote >= 0), np.where(by_voltage, ac, 1)
    mvar = in_order(records, ("MINQ", -9999), ("MAXQ", 9999), running & by_voltage)
    q_min, q_max = np.divide(mvar, base)
    dc_bus, shared = new_dc_buses(draft, len(records)), {"bus": bus, "name": names}
    shared |= {"vm_set": vm_set, "in_service": running}
    draft.add(
        "vsc",
        records,
        **shared,
        dc_bus=dc_bus,
        control=np.where(paired & ~holds & (linked | ~running), "power", "voltage"),
        ac_control=np.where(by_voltage & ~is_remote, "voltage", "reactive"),
        p_set=-order * ~holds / base,
        q_set=np.where(~by_voltage & is_factor, supplied * np.sqrt(1 - ac**2) / ac / base, 0),
        q_min=np.where(by_voltage & ~is_remote, q_min, -np.inf),
        q_max=np.where(by_voltage & ~is_remote, q_max, np.inf),
        loss_fixed=loss / base,
    )
    line = {"name": names[::2], "in_service": linked[::2]}
    add_resistances(draft, lines, dc_bus.reshape(-1, 2).T, kv[::2], **line)
    limits = {"b_min": q_min / vm_set**2, "b_max": q_max / vm_set**2}
    draft.add("svc", records, is_remote, **shared, regulated_bus=remote, **limits)

    note = draft.source.note
    if running.any():
        note("The losses and power factors of VSC converters are taken at the scheduled power.")
    if is_remote.any():
        note(f"An SVC gives the Mvar with which {listing(names[is_remote])} holds a remote bus.")
    most = records.number("SMAX", 0)
    if len(beyond := names[running & (most > 0) & (np.abs(supplied) > most)]):
        draft.source.warn(f"{listing(beyond)} keeps to a power set point that is above its SMAX.")


def _schedule(
    records: Records, linked: np.ndarray, kv: np.ndarray, ohms: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The kA towards the end that sets the power, and each end's loss in MW.

    PSS/E's loss follows the DC current, which the set points settle whatever the AC side does.
    """
    fixed, per_ka = records.number("ALOSS", 0) / 1e3, records.number("BLOSS", 0)
    least, other = records.number("MINLOSS", 0) / 1e3, np.arange(len(records)) ^ 1
    holds = records.whole("TYPE") == 1
    ka = loss = np.zeros(len(records))
    for _ in range(12):  # losses are a few percent, so each pass gains a digit or two
        wanted = order + np.where(holds, loss[other], loss)
        ka = np.where(linked, current_for(kv, -ohms, wanted), 0)
        loss = np.maximum(fixed + per_ka * np.abs(ka), least)
    records.refuse(
        ~np.isfinite(ka), "the DC voltage cannot carry the power set point. Check DCSET."
    )
    return ka, loss
