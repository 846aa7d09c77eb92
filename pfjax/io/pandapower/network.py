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
from pfjax.io.pandapower.stored import read_net
from pfjax.io.remarks import listing
from pfjax.io.source import Source

_READ = {"bus", "switch", "poly_cost", "pwl_cost", *branches.ENDS, *injections.KINDS}
_READ |= {*converters.KINDS, "dcline", "q_capability_curve_table"}
_READ |= {"trafo_characteristic_table", "shunt_characteristic_table", "controller"}
_SOLVER_OPTIONS = {"algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "numba"}
_SOLVER_OPTIONS |= {"tolerance_mva", "lightsim2grid", "trafo_loading", "trafo_model"}


def is_net(case: object) -> bool:
    return any(cls.__name__ == "pandapowerNet" for cls in type(case).__mro__)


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
        share_voltages(draft)
        islands.spread_angles(draft)
        costs = read_costs(net, draft, units)
        _remark_on_the_rest(net, source)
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


def _remark_on_the_rest(net: Any, source: Source) -> None:
    for kind, table in net.items():
        if kind in _READ or kind.startswith(("_", "res_")) or not hasattr(table, "columns"):
            continue
        if "in_service" in table and (count := table["in_service"].fillna(True).astype(bool).sum()):
            source.warn(f"The {kind} elements ({count}) are not modelled, and are left out.")
        elif len(table):
            source.note(f"The table {kind} is not used.")
    if len(controllers := net.get("controller", ())):
        objects = controllers.get("object", ())
        kinds = sorted({c if isinstance(c, str) else type(c).__name__ for c in objects})
        source.warn(
            f"Controllers ({listing(kinds)}) do not act, as in runpp without run_control. "
            "Taps and set points stay as stored."
        )
    if options := sorted(map(str, net.get("user_pf_options", {}).keys() - _SOLVER_OPTIONS)):
        source.warn(f"These user_pf_options are not applied: {listing(options, 12)}.")
    for kind, column, what in (
        ("trafo", "tap_dependent_impedance", "Impedances that vary with a tap are nominal"),
    ):
        if count := Elements(source, net, kind).flag(column, False).sum():
            source.warn(f"{what} ({count}).")
