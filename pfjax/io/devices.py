"""What makes the devices of a real file solvable. Each change is told to the user."""

import numpy as np

from pfjax.grid import BusKind
from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft
from pfjax.io.islands import components
from pfjax.io.remarks import listing

# Rivals for one voltage share by this slope, which moves it by 1e-6 pu for each pu of current.
_SHARING_SLOPE = 1e-6
_VOLTAGE_CONTROLS = {
    "svc": "control",
    "statcom": "control",
    "upfc": "shunt_control",
    "vsc": "ac_control",
}


def holding_units(draft: Draft) -> tuple[np.ndarray, np.ndarray]:
    """The generators that hold a voltage, and the bus at which each does."""
    units = draft["generators"]
    on_kind = np.isin(draft["buses"]["kind"][units["bus"]], (BusKind.PV, BusKind.SLACK))
    rows = np.flatnonzero(units["in_service"] & units["holds_voltage"] & on_kind)
    return rows, np.where(units["regulated_bus"] < 0, units["bus"], units["regulated_bus"])[rows]


def share_voltages(draft: Draft) -> None:
    """Let devices hold a voltage together with generators, or with each other."""
    if not any(len(draft[kind]["name"]) for kind in _VOLTAGE_CONTROLS):
        return
    node = components(draft, draft["branches"]["tie"])
    units, buses = holding_units(draft)
    places, holders = [node[buses]], {}
    for kind, control in _VOLTAGE_CONTROLS.items():
        table = draft[kind]
        bus = draft["branches"]["from_bus"][table["branch"]] if kind == "upfc" else table["bus"]
        if "regulated_bus" in table:
            bus = np.where(table["regulated_bus"] < 0, bus, table["regulated_bus"])
        holders[kind] = np.flatnonzero(table["in_service"] & (table[control] == "voltage"))
        places.append(node[bus[holders[kind]]])
    rivals = np.bincount(np.concatenate(places), minlength=len(node))
    wanted = dict(zip(places[0], draft["generators"]["vm_set"][units], strict=True))
    sharing: list[str] = []
    moved: list[str] = []
    for (kind, rows), nodes in zip(holders.items(), places[1:], strict=True):
        table = draft[kind]
        for row, at in zip(rows[rivals[nodes] > 1], nodes[rivals[nodes] > 1], strict=True):
            vm_set = wanted.setdefault(at, table["vm_set"][row])
            (sharing if vm_set == table["vm_set"][row] else moved).append(table["name"][row])
            table["vm_set"][row], table["slope"][row] = vm_set, _SHARING_SLOPE
    if sharing or moved:
        draft.source.omit(
            f"These devices hold a voltage that something else holds too, so they get a slope of "
            f"{_SHARING_SLOPE:g}: {listing([*dict.fromkeys(sharing + moved)])}. Generators supply "
            "the Mvar first, and devices share the rest equally, whatever their RMPCT.",
            Topic.REACTIVE_LIMITS,
        )
    if moved:
        draft.source.warn(
            f"The voltage set point of {listing([*dict.fromkeys(moved)])} gives way to another at "
            "the same bus. Give them the same."
        )
