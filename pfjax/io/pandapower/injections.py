"""The sources, loads and shunts of a pandapower network."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pfjax.grid import BusKind
from pfjax.io.draft import Draft
from pfjax.io.pandapower.branches import add_inner_buses
from pfjax.io.pandapower.elements import Elements
from pfjax.io.remarks import listing

KINDS = (
    *("ext_grid", "gen", "sgen", "dcline", "load", "storage", "motor", "shunt", "ward", "xward"),
    *("asymmetric_load", "asymmetric_sgen"),
)
_SHARES = {
    "p_current": "const_i_p_percent",
    "p_impedance": "const_z_p_percent",
    "q_current": "const_i_q_percent",
    "q_impedance": "const_z_q_percent",
}


def add_injections(net: Any, draft: Draft) -> dict[str, dict[int, int]]:
    """Add them all. Returns the generator of each index of `ext_grid`, `gen` and `sgen`."""
    tables = {kind: Elements(draft.source, net, kind) for kind in KINDS}
    units = _add_sources(draft, tables["ext_grid"], tables["gen"])
    _add_dc_lines(draft, tables["dcline"])
    _add_extended_wards(draft, tables["xward"])
    shares = _shares_by_bus(draft, tables["load"])
    units["sgen"] = _add_controllable(draft, tables["sgen"], shares)
    _add_loads(draft, tables, shares, units["sgen"] < 0)
    _add_shunts(net, draft, tables)
    _stop_islands_without_a_slack(draft)
    return {
        kind: dict(zip(tables[kind].index.tolist(), rows.tolist(), strict=True))
        for kind, rows in units.items()
    }


def _power(draft: Draft, rows: Elements, name: str, default: Any = None) -> np.ndarray:
    return rows.number(name, default) * rows.number("scaling", 1) / draft.base_mva


def _add_units(
    draft: Draft, rows: Elements, bus: np.ndarray, kind: Any, where: Any = True, **columns: Any
) -> np.ndarray:
    """Add generators, and raise each running one's bus to `kind`."""
    limits = {
        f"{power}_{side}": rows.number(f"{side}_{power}_{unit}", sign * np.inf) / draft.base_mva
        for power, unit in (("p", "mw"), ("q", "mvar"))
        for side, sign in (("min", -1), ("max", 1))
    }
    np.maximum.at(draft["buses"]["kind"], bus, np.where(rows.flag() & where, kind, BusKind.PQ))
    shared = {
        "name": rows.labels(),
        "base_mva": rows.number("sn_mva", 0),
        "in_service": rows.flag(),
    }
    shared |= limits | {"participation": rows.number("slack_weight", 0)}
    return draft.add("generators", rows, where, bus=bus, **shared | columns)


def _add_sources(draft: Draft, grids: Elements, units: Elements) -> dict[str, np.ndarray]:
    bus, running = grids.buses(draft), grids.flag()
    angles, slack = draft["buses"]["va"], np.radians(grids.number("va_degree", 0))
    kind = np.where(units.flag("slack", False), BusKind.SLACK, BusKind.PV)
    angles[units.buses(draft)[units.flag() & (kind == BusKind.SLACK)]] = 0
    angles[bus[running]] = slack[running]
    settings = {"p": _power(draft, units, "p_mw"), "vm_set": units.number("vm_pu")}
    return {
        "ext_grid": _add_units(draft, grids, bus, BusKind.SLACK, vm_set=grids.number("vm_pu")),
        "gen": _add_units(draft, units, units.buses(draft), kind, **settings),
    }


def _add_dc_lines(draft: Draft, lines: Elements) -> None:
    order = lines.number("p_mw")
    arriving = np.abs(order) * (1 - lines.number("loss_percent") / 100) - lines.number("loss_mw")
    for end, sends in (("from", order > 0), ("to", order <= 0)):
        p = np.where(sends, -np.abs(order), arriving) / draft.base_mva
        _add_units(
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
    if len(lines):
        draft.source.note(f"Each dcline ({len(lines)}) is two generators of fixed output.")


def _add_extended_wards(draft: Draft, wards: Elements) -> None:
    if not len(wards):
        return
    bus = wards.buses(draft)
    inner = add_inner_buses(
        draft, wards, bus, kind=np.where(wards.flag(), BusKind.PV, BusKind.ISOLATED)
    )
    ohms = draft["buses"]["base_kv"][bus] ** 2 / draft.base_mva
    z = {"r": wards.number("r_ohm") / ohms, "x": wards.number("x_ohm") / ohms}
    draft.add(
        "branches", wards, from_bus=bus, to_bus=inner, name=wards.labels(), closed=wards.flag(), **z
    )
    _add_units(draft, wards, inner, BusKind.PV, vm_set=wards.number("vm_pu"), p_min=0.0, p_max=0.0)


def _add_controllable(draft: Draft, rows: Elements, shares: dict[str, np.ndarray]) -> np.ndarray:
    """Make generators of the static generators that an OPF may dispatch."""
    bus, units = rows.buses(draft), draft["generators"]
    vm_set = np.ones(len(draft["buses"]["id"]))
    vm_set[units["bus"][units["in_service"]]] = units["vm_set"][units["in_service"]]
    chosen = rows.flag("controllable", False) & ~np.any([*shares.values()], axis=0)[bus]
    p, q = _power(draft, rows, "p_mw"), _power(draft, rows, "q_mvar")
    return _add_units(draft, rows, bus, BusKind.PQ, chosen, p=p, q=q, vm_set=vm_set[bus])


def _components(draft: Draft, joining: Any) -> np.ndarray:
    branches, live = draft["branches"], draft["buses"]["kind"] != BusKind.ISOLATED
    start, end = branches["from_bus"], branches["to_bus"]
    used = joining & branches["closed"] & live[start] & live[end]
    links = coo_array((np.ones(used.sum()), (start[used], end[used])), (len(live),) * 2)
    return connected_components(links, directed=False)[1]


def _shares_by_bus(draft: Draft, loads: Elements) -> dict[str, np.ndarray]:
    """The ZIP shares as runpp has them: the plain mean over the loads of a bus."""
    running = loads.flag()
    size = len(draft["buses"]["id"])
    bus, node = loads.buses(draft)[running], _components(draft, draft["branches"]["tie"])
    last = np.zeros(size, int)  # of buses that switches join, the last with a load decides
    np.maximum.at(last, node[bus], bus)
    count, is_loaded = np.bincount(bus, minlength=size).clip(1), np.isin(node, node[bus])
    shares = {}
    for name, column in _SHARES.items():
        mean = np.bincount(bus, loads.number(column, 0)[running] / 100, size) / count
        shares[name] = np.where(is_loaded, mean[last[node]], 0)
    return shares


def _add_loads(
    draft: Draft,
    tables: dict[str, Elements],
    shares: dict[str, np.ndarray],
    fixed_sgens: np.ndarray,
) -> None:
    def add(kind: str, p: np.ndarray, q: np.ndarray, where: Any = True) -> None:
        rows = tables[kind]
        bus, running = rows.buses(draft), rows.flag()
        own = {name: rows.number(column, 0) / 100 for name, column in _SHARES.items()}
        taken = {name: np.where(running, shares[name][bus], own[name]) for name in own}
        draft.add(
            "loads", rows, where, bus=bus, name=rows.labels(), p=p, q=q, in_service=running, **taken
        )
        if (changed := ~np.isclose([*own.values()], [*taken.values()]).all(0)).any():
            draft.source.warn(
                f"As in runpp, {kind} {listing(rows.index[changed])} takes the mean ZIP shares of "
                "the loads at its bus, not its own."
            )

    def power(kind: str, *names: str) -> Any:
        return sum(_power(draft, tables[kind], name) for name in names)

    for kind, sign, where in (("load", 1, True), ("sgen", -1, fixed_sgens), ("storage", 1, True)):
        add(kind, sign * power(kind, "p_mw"), sign * power(kind, "q_mvar"), where)
    motors = tables["motor"]
    p = (
        power("motor", "pn_mech_mw")
        * motors.number("loading_percent")
        / motors.number("efficiency_percent")
    )
    add("motor", p, np.abs(p) * np.tan(np.arccos(np.abs(motors.number("cos_phi")))))
    for kind in ("ward", "xward"):
        add(kind, power(kind, "ps_mw"), power(kind, "qs_mvar"))
    for kind, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        p, q = (power(kind, *map(name.format, "abc")) for name in ("p_{}_mw", "q_{}_mvar"))
        add(kind, sign * p, sign * q)
        if len(p):
            draft.source.note(f"The phases of each {kind} ({len(p)}) are added up.")
    if fixed_sgens.any():
        draft.source.note(
            f"Static generators of fixed output ({fixed_sgens.sum()}) are negative loads."
        )


def _add_shunts(net: Any, draft: Draft, tables: dict[str, Elements]) -> None:
    def add(rows: Elements, drawn: np.ndarray) -> None:
        y = np.conj(drawn) / draft.base_mva
        columns = {"name": rows.labels(), "g": y.real, "b": y.imag, "in_service": rows.flag()}
        draft.add("shunts", rows, bus=rows.buses(draft), **columns)

    shunts, steps = tables["shunt"], Elements(draft.source, net, "shunt_characteristic_table")
    step, kv = shunts.number("step", 1), draft["buses"]["base_kv"][shunts.buses(draft)]
    drawn = (shunts.number("p_mw") + 1j * shunts.number("q_mvar")) * step
    keys = zip(steps.number("id_characteristic"), steps.number("step"), strict=True)
    tabled = dict(zip(keys, steps.number("p_mw", 0) + 1j * steps.number("q_mvar", 0), strict=True))
    table = shunts.number("id_characteristic_table", -1)
    for row in np.flatnonzero(shunts.flag("step_dependency_table", False)).tolist():
        if (table[row], step[row]) not in tabled:
            raise shunts.error(row, "its step is not in shunt_characteristic_table. Add it.")
        drawn[row] = tabled[table[row], step[row]]
    add(shunts, drawn * (kv / shunts.number("vn_kv", kv)) ** 2)
    for wards in (tables["ward"], tables["xward"]):
        add(wards, wards.number("pz_mw") + 1j * wards.number("qz_mvar"))


def _stop_islands_without_a_slack(draft: Draft) -> None:
    units, island = draft["generators"], _components(draft, True)
    kind = draft["buses"]["kind"]
    supplied = np.isin(island, island[kind == BusKind.SLACK]) | (kind == BusKind.ISOLATED)
    if not (kind == BusKind.SLACK).any():
        raise draft.source.error("there is no slack. Add an ext_grid, or set slack on a gen.")
    if (stopped := units["in_service"] & ~supplied[units["bus"]]).any():
        units["in_service"][stopped] = False
        draft.source.warn(
            f"As in runpp, {listing(units['name'][stopped])} does not run: its island has no slack."
        )
