"""What any reader should tell its user about the network that it has read."""

import numpy as np

from pfjax.grid import Branches, Buses, BusKind, Generators
from pfjax.grid.wording import listing
from pfjax.io.source import Source


def remark_on(source: Source, buses: Buses, generators: Generators, branches: Branches) -> None:
    """Note where a study will not take the tables at their word."""
    kind, running = np.asarray(buses.kind), np.asarray(generators.in_service)
    running = running & np.asarray(generators.holds_voltage)
    bus, vm_set = generators.bus[running], np.asarray(generators.vm_set)[running]
    has_unit = np.bincount(bus, minlength=len(buses)) > 0
    is_slack, is_pv = kind == BusKind.SLACK, kind == BusKind.PV
    one_vm_set = np.zeros(len(buses))
    one_vm_set[bus] = vm_set
    disagrees = np.bincount(bus[vm_set != one_vm_set[bus]], minlength=len(buses)) > 0

    if not is_slack.any():
        source.warn("No bus is a slack bus, so a PV bus takes that role.")
    if len(ids := buses.id[is_slack & ~has_unit]):
        source.warn(
            f"No unit is running at slack bus {listing(ids)}, so it acts as a PQ bus. "
            "A PV bus takes over if its island has no other slack."
        )
    if len(ids := buses.id[(is_slack | is_pv) & disagrees]):
        source.warn(
            f"The units at bus {listing(ids)} have different voltage set points, "
            "and only one can hold. Give them the same."
        )
    if len(ids := buses.id[is_pv & ~has_unit]):
        source.note(f"No unit is running at PV bus {listing(ids)}, so it acts as a PQ bus.")
    if len(ids := buses.id[(kind == BusKind.PQ) & has_unit]):
        source.note(f"The units at PQ bus {listing(ids)} are fixed injections.")
    if len(rows := np.flatnonzero(branches.tie) + 1):
        source.note(f"Branch {listing(rows)} has no impedance, so it is a bus tie.")
