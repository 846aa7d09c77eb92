"""The DC lines and FACTS devices of a pandapower network, as plain rows that stand in for them."""

from typing import Any

import numpy as np

from pfjax.grid import BusKind
from pfjax.io.devices import Devices
from pfjax.io.draft import Draft, find
from pfjax.io.pandapower.elements import Elements
from pfjax.io.pandapower.sources import add_sources_behind_impedance, add_units
from pfjax.io.remarks import listing

KEY = "pandapower"  # in `origin.extras`
KINDS = ("dcline", "svc", "ssc", "tcsc")
_KEPT_ONLY = ("vsc", "bus_dc", "line_dc")


def add_converters(net: Any, draft: Draft) -> dict[str, Devices]:
    """Add the stand-ins, and return what belongs in `origin.extras`."""
    devices = Devices({}, {})
    adders = {"dcline": _add_dc_lines, "svc": _add_svcs, "ssc": _add_statcoms, "tcsc": _add_tcscs}
    for kind in (*KINDS, *_KEPT_ONLY):
        if len(rows := Elements(draft.source, net, kind)):
            devices.records[kind] = rows.records()
            with devices.adding(draft, kind):
                if kind in adders:
                    adders[kind](draft, rows)
    return {KEY: devices} if devices.records else {}


def _add_dc_lines(draft: Draft, lines: Elements) -> None:
    order = lines.number("p_mw")
    arriving = np.abs(order) * (1 - lines.number("loss_percent") / 100) - lines.number("loss_mw")
    for end, sends in (("from", order > 0), ("to", order <= 0)):
        p = np.where(sends, -np.abs(order), arriving) / draft.base_mva
        add_units(
            draft,
            lines,
            lines.buses(draft, f"{end}_bus"),
            BusKind.PV,
            p=p,
            p_min=p,
            p_max=p,
            q_min=lines.number(f"min_q_{end}_mvar", -np.inf) / draft.base_mva,
            q_max=lines.number(f"max_q_{end}_mvar", np.inf) / draft.base_mva,
            vm_set=lines.number(f"vm_{end}_pu"),
        )
    draft.source.note(f"Each dcline ({len(lines)}) is two generators of fixed output.")


def _susceptance(draft: Draft, rows: Elements, bus: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Of a capacitor beside a reactor whose thyristors fire at this angle."""
    reactor, capacitor = (rows.impedance(draft, name, bus) for name in ("x_l_ohm", "x_cvar_ohm"))
    angle = np.radians(degrees)
    return -(2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * reactor) - 1 / capacitor


def _add_svcs(draft: Draft, rows: Elements) -> None:
    bus, holds, vm_set = rows.buses(draft), rows.flag("controllable"), rows.number("set_vm_pu")
    b = _susceptance(draft, rows, bus, rows.number("thyristor_firing_angle_degree"))
    draft.add("shunts", rows, ~holds, bus=bus, name=rows.labels(), b=b, in_service=rows.flag())
    q_min, q_max = (
        vm_set**2 * _susceptance(draft, rows, bus, rows.number(name, default))
        for name, default in (("min_angle_degree", 90), ("max_angle_degree", 180))
    )
    limits = {"p_min": 0.0, "p_max": 0.0, "q_min": q_min, "q_max": q_max}
    add_units(draft, rows, bus, BusKind.PV, holds, vm_set=vm_set, **limits)
    draft.source.note(
        f"Each svc ({len(rows)}) is a generator of Mvar alone if controllable, and else a shunt."
    )


def _add_statcoms(draft: Draft, rows: Elements) -> None:
    holds = rows.flag("controllable")
    add_sources_behind_impedance(
        draft,
        rows,
        regulated_bus=np.where(holds, rows.buses(draft), -1),
        vm_set=np.where(holds, rows.number("set_vm_pu"), rows.number("vm_internal_pu", 1)),
    )
    draft.source.note(f"Each ssc ({len(rows)}) is a generator of Mvar alone, behind a branch.")


def _add_tcscs(draft: Draft, rows: Elements) -> None:
    start, end = (rows.buses(draft, name) for name in ("from_bus", "to_bus"))
    holds, name = rows.flag("controllable") & rows.flag(), "thyristor_firing_angle_degree"
    results = Elements(draft.source, rows.net, "res_tcsc")
    solved = np.append(results.number(name, np.nan), np.nan)[find(results.index, rows.index)]
    degrees = np.where(holds & np.isfinite(solved), solved, rows.number(name))
    x = -1 / _susceptance(draft, rows, start, degrees)
    draft.add(
        "branches", rows, from_bus=start, to_bus=end, name=rows.labels(), x=x, closed=rows.flag()
    )
    draft.source.note(f"Each tcsc ({len(rows)}) is a branch of fixed reactance.")
    if holds.any():
        draft.source.warn(
            f"tcsc {listing(rows.index[holds])} does not hold set_p_to_mw. It stays at the firing "
            "angle of the last runpp, or without results at its starting angle."
        )
