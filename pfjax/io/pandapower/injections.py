"""The sources, loads and shunts of a pandapower network."""

from typing import Any

import numpy as np

from pfjax.io.draft import Draft
from pfjax.io.islands import components
from pfjax.io.pandapower import sources
from pfjax.io.pandapower.elements import Elements
from pfjax.io.remarks import listing

KINDS = (
    *("ext_grid", "gen", "sgen", "load", "storage", "motor", "shunt", "ward", "xward"),
    *("asymmetric_load", "asymmetric_sgen"),
)
_SHARES = {
    "p_current": "const_i_p_percent",
    "p_impedance": "const_z_p_percent",
    "q_current": "const_i_q_percent",
    "q_impedance": "const_z_q_percent",
}


def add_injections(net: Any, draft: Draft) -> dict[str, dict[int, int]]:
    """Add them all. Returns the generator of each index that an OPF may dispatch, or else -1."""
    tables = {kind: Elements(draft.source, net, kind) for kind in KINDS}
    units = sources.add_sources(draft, tables["ext_grid"], tables["gen"])
    wards, static = tables["xward"], tables["sgen"]
    sources.add_sources_behind_impedance(draft, wards, vm_set=wards.number("vm_pu"))
    shares = _shares_by_bus(draft, tables["load"])
    follows_voltage = np.any([*shares.values()], axis=0)[static.buses(draft)]
    rows = sources.add_static_generators(draft, static, ~follows_voltage)
    units["sgen"] = np.where(static.flag("controllable", False), rows, -1)
    _add_loads(draft, tables, shares, follows_voltage)
    _add_shunts(net, draft, tables)
    return {
        kind: dict(zip(tables[kind].index.tolist(), rows.tolist(), strict=True))
        for kind, rows in units.items()
    }


def _shares_by_bus(draft: Draft, loads: Elements) -> dict[str, np.ndarray]:
    """The ZIP shares as runpp has them: the plain mean over the loads of a bus."""
    running = loads.flag()
    size = len(draft["buses"]["id"])
    bus, node = loads.buses(draft)[running], components(draft, draft["branches"]["tie"])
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
    sgens_as_loads: np.ndarray,
) -> None:
    def add(kind: str, p: np.ndarray, q: np.ndarray, where: Any = True) -> None:
        rows = tables[kind]
        bus, running = rows.buses(draft), rows.flag()
        own = {name: rows.number(column, 0) / 100 for name, column in _SHARES.items()}
        taken = {name: np.where(running, shares[name][bus], own[name]) for name in own}
        draft.add(
            "loads", rows, where, bus=bus, name=rows.labels(), p=p, q=q, in_service=running, **taken
        )
        if (changed := where & ~np.isclose([*own.values()], [*taken.values()]).all(0)).any():
            draft.source.warn(
                f"As in runpp, {kind} {listing(rows.index[changed])} takes the mean ZIP shares of "
                "the loads at its bus, not its own."
            )

    def power(kind: str, *names: str) -> Any:
        return sum(tables[kind].power(draft, name) for name in names)

    for kind, sign, where in (
        ("load", 1, True),
        ("sgen", -1, sgens_as_loads),
        ("storage", 1, True),
    ):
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
    if sgens_as_loads.any():
        draft.source.note(
            f"Static generators beside ZIP loads ({sgens_as_loads.sum()}) are negative loads."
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
