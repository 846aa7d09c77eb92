"""The FACTS records of a RAW file. A series element is a new branch, with a device on it."""

from typing import Any

import numpy as np

from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft
from pfjax.io.psse.equipment import buses_of, remote_buses
from pfjax.io.psse.sections import RawFile
from pfjax.io.remarks import listing

# PSS/E's series source has no impedance, but a device needs a branch that has.
_ALMOST_NO_X = 1e-5


def add_facts(raw: RawFile, draft: Draft) -> None:
    records, base = raw["FACTS"], draft.base_mva
    if not len(records):
        return
    names, mode = records.text("NAME"), records.code("MODE", range(9), 1)
    bus, far_id = buses_of(draft, records), np.abs(records.whole("J", 0))
    far, series = draft.bus_positions(records, far_id, far_id != 0), far_id != 0
    records.refuse(~series & (mode > 1), "MODE is {}, but J is 0. Give MODE 0 or 1.", mode)
    i_max, vm_set = records.number("SHMX", 9999) / base, records.number("VSET", 1)
    first, second = records.number("SET1", 0), records.number("SET2", 0)
    has_shunt, by_flow = (mode <= 4) & (i_max > 0), series & np.isin(mode, (0, 1, 5, 6))
    remote = remote_buses(draft, bus, records.whole("FCREG", 0), has_shunt & (mode != 0))
    injects = np.isin(mode, (4, 7, 8))
    by_voltage = injects & (records.whole("VSREF", 0) == 0)
    x = np.select([by_flow, by_voltage], [records.number("LINX", 0.05), _ALMOST_NO_X])
    records.refuse(by_flow & (x <= 0), "LINX is {:g}. Give a reactance, such as 0.05.", x)
    ends = {"from_bus": bus, "to_bus": far, "name": names, "closed": mode != 0}
    r, x = np.where(mode == 3, first, 0), np.where(mode == 3, second, x)
    branch = draft.add("branches", records, series, **ends, r=r, x=x)

    voltage = np.where(mode == 4, first * np.exp(1j * np.radians(second)), first + 1j * second)
    voltage, p = by_voltage * voltage, records.number("PDES", 0) / base
    shared: dict[str, Any] = {"name": names, "in_service": mode != 0}
    v_max = np.maximum(records.number("VSMX", 1), np.abs(voltage))
    source = shared | {"branch": branch, "p_set": p, "v_max": v_max}
    # With no way to pass active power, the series voltage can hold only one flow.
    unfed = (mode <= 1) & (i_max == 0) & (records.number("TRMX", 9999) == 0)
    is_sssc = by_flow & (unfed | (mode == 6))
    draft.add("sssc", records, is_sssc, **source)
    source |= {
        "control": np.where(by_flow, "flow", "voltage"),
        "q_set": records.number("QDES", 0) / base,
        "v_set": np.abs(voltage),
        "angle_set": np.angle(voltage),
    }
    is_source = (by_flow | by_voltage) & ~is_sssc
    draft.add("series_source", records, is_source & (mode > 4), **source)
    is_upfc, shunt = is_source & (mode <= 4), {"vm_set": vm_set, "i_max": i_max}
    holds = is_upfc & has_shunt & (remote < 0)
    control = np.where(holds, "voltage", "current")
    draft.add("upfc", records, is_upfc, **source, **shunt, shunt_control=control)
    alone = (has_shunt | ~series) & ~holds
    draft.add("statcom", records, alone, **shared, **shunt, bus=bus, regulated_bus=remote)

    if len(rows := names[injects & ~by_voltage]):
        draft.source.warn(
            f"The series voltage of {listing(rows)} is given against the current (VSREF 1), and "
            "is left out."
        )
    if len(rows := names[mode > 4]):
        draft.source.warn(
            f"The parts of an IPFC ({listing(rows)}) follow their set points apart, so the active "
            "power between them is not balanced."
        )
    if len(rows := names[(is_source | is_sssc) & (mode != 0)]):
        draft.source.omit(
            f"Of the series limits of {listing(rows)}, VSMX holds, with the drop across LINX "
            "counted in. TRMX, IMX, VTMN and VTMX are not used.",
            Topic.REACTIVE_LIMITS | Topic.RATINGS | Topic.DISPATCH,
        )
