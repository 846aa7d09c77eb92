"""A pandapower network as a grid whose power flow is that of `runpp`."""

import warnings
from typing import Any

import numpy as np

from pfjax.grid import BusKind, Grid
from pfjax.grid.origin import Topic
from pfjax.io.devices import share_voltages
from pfjax.io.draft import Draft
from pfjax.io.pandapower import branches, converters, injections, islands, sources
from pfjax.io.pandapower.costs import read_costs
from pfjax.io.pandapower.elements import Elements
from pfjax.io.pandapower.omissions import record_omissions
from pfjax.io.pandapower.stored import read_net
from pfjax.io.source import Source


def read(source: Source) -> Grid:
    """The grid of a file that `pandapower.to_json` wrote."""
    return to_grid(read_net(source), source)


def to_grid(net: Any, source: Source) -> Grid:
    """The grid of a network, which is left unchanged. Bus indices become ids."""
    bases = [net.get(name) for name in ("sn_mva", "f_hz")]
    if not all(isinstance(base, int | float | np.number) and 0 < base < 1e15 for base in bases):
        raise source.error("sn_mva and f_hz must be positive numbers. Correct them.")
    draft = Draft(source, *map(float, bases))
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=FutureWarning),
    ):
        _add_buses(net, draft)
        branches.add_branches(net, draft)
        units = injections.add_injections(net, draft)
        converters.add_converters(net, draft)
        sources.share_set_points(draft)
        islands.stop_islands_without_a_slack(draft)
        sources.admit_fixed_voltages(draft)
        share_voltages(draft)
        islands.spread_angles(draft)
        costs = read_costs(net, draft, units)
        record_omissions(net, source)
    return draft.grid(**costs)


def _add_buses(net: Any, draft: Draft) -> None:
    buses = Elements(draft.source, net, "bus")
    if not len(buses):
        raise draft.source.error("the network has no buses. Add some.")
    kv, zones = buses.number("vn_kv"), buses.text("zone")
    buses.refuse(~(kv > 0), "vn_kv is {:g}. Give the rated voltage.", kv)
    numbers = [zone.removesuffix(".0") or "1" for zone in zones.tolist()]
    if is_named := not all(zone.isdecimal() and len(zone) < 16 for zone in numbers):
        draft.source.note("Zones have names, so they are numbered in alphabetical order.")
    draft.add(
        "buses",
        buses,
        id=buses.index,
        name=buses.text("name"),
        zone=np.unique(zones, return_inverse=True)[1] + 1 if is_named else [*map(int, numbers)],
        kind=np.where(buses.flag(), BusKind.PQ, BusKind.ISOLATED),
        base_kv=kv,
        vm_min=buses.number("min_vm_pu", 0.9),
        vm_max=buses.number("max_vm_pu", 1.1),
    )
    buses.omit(
        np.isnan(buses.number("min_vm_pu", np.nan) + buses.number("max_vm_pu", np.nan)),
        "An OPF keeps {} within 0.9 and 1.1 pu where min_vm_pu or max_vm_pu is missing. "
        "runopp sets no limit there.",
        Topic.DISPATCH,
    )
