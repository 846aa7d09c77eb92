"""A pandapower network as a three-phase grid whose power flow is that of `runpp_3ph`.

The positive sequence comes from the ordinary reader. This adds what only three phases need.
"""

from typing import Any

import numpy as np

from pfjax.grid import Grid
from pfjax.grid.origin import Topic
from pfjax.io.ledger import Recorded
from pfjax.io.pandapower.elements import Elements
from pfjax.io.pandapower.fields import COLUMNS
from pfjax.io.pandapower.network import to_grid
from pfjax.io.source import Source
from pfjax.threephase import GROUND, Generators, Loads, ThreePhaseGrid, to_three_phase

_BY_PHASE = {
    "load": Loads,
    "asymmetric_load": Loads,
    "sgen": Generators,
    "asymmetric_sgen": Generators,
}
_VOLTAGE_FACTOR = 1.1  # of the short-circuit power
_ZIGZAG_FACTOR = 1.1547
_OPEN_PU = 1e6  # the impedance of a gen to the zero and negative sequences
_STRAY = 1e-8  # of a bank's admittance, so that an unearthed side does not float


def to_three_phase_grid(net: Any, source: Source) -> ThreePhaseGrid:
    """The grid of a network, which is left unchanged. Bus indices become ids."""
    for kind in ("trafo3w", "impedance"):
        rows = Elements(source, net, kind)
        rows.refuse(rows.flag(), "has no three-phase model here. Use lines and trafos for it.")
    grid = to_grid({kind: _balanced_part(kind, table) for kind, table in net.items()}, source)
    lines, trafos = Elements(source, net, "line"), Elements(source, net, "trafo")
    branches, ohms = grid.branches, np.asarray(grid.buses.base_kv) ** 2 / grid.base_mva
    z0, b0 = np.asarray(branches.r) + 1j * np.asarray(branches.x), np.array(branches.b)
    ohms, km, parallel = (
        ohms[branches.from_bus[: len(lines)]],
        lines.number("length_km"),
        lines.number("parallel", 1),
    )
    r, x, c = _needed(lines, "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km")
    z0[: len(lines)] = (r + 1j * x) * km / parallel / ohms
    b0[: len(lines)] = 2e-9 * np.pi * grid.frequency_hz * c * km * parallel * ohms
    is_trafo = np.isin(np.arange(len(branches)) - len(lines), np.arange(len(trafos)))
    result = to_three_phase(grid, z0=z0, b0=b0, transformers=is_trafo, machines=True)
    if len(trafos):
        result = _with_vector_groups(result, grid, trafos, is_trafo)
    result = _with_grid_impedances(result, grid, Elements(source, net, "ext_grid"))
    for kind, table in _BY_PHASE.items():
        if len(rows := Elements(source, net, kind)):
            result = result.add(table(**_ports(grid, rows)))
    return result.replace(origin=source.origin(result.origin.name))


def _balanced_part(kind: str, table: Any) -> Any:
    """A table without what is modelled here, which the ordinary reader would record as left out."""
    if kind in _BY_PHASE:
        return table.iloc[:0]
    if kind not in ("line", "trafo", "ext_grid"):
        return table
    by_phase = [
        name
        for name, entry in COLUMNS[kind].items()
        if isinstance(entry, Recorded)
        and entry.topics == Topic.UNBALANCE
        and name != "g0_us_per_km"
    ]
    return table.drop(columns=by_phase, errors="ignore")


def _needed(rows: Elements, *names: str) -> list[np.ndarray]:
    return [rows.number(name) for name in names]


def _ports(grid: Grid, rows: Elements) -> dict[str, Any]:
    """A row for each phase. A delta's phase a lies between a and b."""

    def power(name: str, unit: str) -> np.ndarray:
        if rows.kind.startswith("asymmetric"):
            values = np.transpose(_needed(rows, *(f"{name}_{phase}_{unit}" for phase in "abc")))
        else:
            values = np.transpose(_needed(rows, f"{name}_{unit}") * 3) / 3
        return (values * rows.number("scaling", 1)[:, None]).ravel() * 3 / grid.base_mva

    bus = rows.number("bus")
    rows.refuse(~np.isin(bus, grid.buses.id), "is at a bus that does not exist. Correct it.")
    nodes = 3 * grid.bus_index(bus.astype(int))[:, None] + np.arange(3)
    is_delta = np.repeat(rows.text("type") == "delta", 3)
    return {
        "from_node": nodes.ravel(),
        "to_node": np.where(is_delta, np.roll(nodes, -1, axis=1).ravel(), GROUND),
        "name": np.repeat(rows.labels(), 3),
        "p": power("p", "mw"),
        "q": power("q", "mvar"),
        "vm_rated": np.where(is_delta, np.sqrt(3), 1),
        "in_service": np.repeat(rows.flag(), 3),
    }


def _with_grid_impedances(result: ThreePhaseGrid, grid: Grid, feeds: Elements) -> ThreePhaseGrid:
    """An external grid is ideal in the positive sequence, and an impedance in the other two."""
    bus = result.machines.node[:, 0] // 3
    mva, r_x, x0_x, r0_x0 = _needed(feeds, "s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max")
    feeds.refuse((mva <= 0) | (x0_x <= 0), "needs a positive s_sc_max_mva and x0x_max.")
    x = _VOLTAGE_FACTOR * grid.base_mva / mva / np.hypot(1, r_x)
    impedances = np.stack([x * x0_x * (r0_x0 + 1j), x * (r_x + 1j)], axis=1)
    y = ((grid.buses.id[bus, None] == feeds.number("bus")) & feeds.flag()) @ (1 / impedances)
    is_gen = y[:, 1] == 0
    if is_gen.any():
        feeds.source.note("A gen holds the positive sequence, and is open to the other two.")
    z = 1 / np.where(is_gen[:, None], -1j / _OPEN_PU, y)[:, [0, 1, 1]]
    z[is_gen, 1] = 1j
    return result.with_columns("machines", r=z.real, x=z.imag)


def _with_vector_groups(
    result: ThreePhaseGrid, grid: Grid, trafos: Elements, is_trafo: np.ndarray
) -> ThreePhaseGrid:
    """The banks with the zero-sequence T of each vector group, as a pi section."""
    vk, vkr, vk0, vkr0, magnetising, r_x, share = _needed(
        trafos,
        *("vk_percent", "vkr_percent", "vk0_percent", "vkr0_percent"),
        *("mag0_percent", "mag0_rx", "si0_hv_partial"),
    )
    vk0, vkr0 = np.where(vk0 > 1e-8, vk0, vk), np.where(vkr0 > 1e-8, vkr0, vkr)
    trafos.refuse(vkr0 > vk0, "has vkr0_percent above vk0_percent. Correct them.")
    trafos.refuse(magnetising <= 0, "needs a positive mag0_percent. Give one.")
    earthing = (trafos.number("rn_ohm", 0) != 0) | (trafos.number("xn_ohm", 0) != 0)
    trafos.refuse(earthing, "has an earthing impedance. Include it in vk0_percent instead.")
    # The positive sequence has the tap, the base and the number in parallel worked in.
    positive = np.hypot(np.asarray(grid.branches.r), np.asarray(grid.branches.x))[is_trafo]
    leakage = (vkr0 + 1j * np.sqrt(vk0**2 - vkr0**2)) * positive / vk
    high, low = share * leakage, (1 - share) * leakage
    core = abs(leakage) * magnetising / 100 * (r_x + 1j) / np.hypot(1, r_x)
    products, none = high * low + low * core + high * core, np.zeros(len(trafos))
    series, at_high, at_low = core / products, low / products, high / products
    zigzag = _ZIGZAG_FACTOR * (series * at_high / (series + at_high) + at_low)
    sections = {
        "ynyn": (series, at_high, at_low),
        "dyn": (none, none, series + at_low),
        "yzn": (none, none, zigzag),
        "ynd": (none, series + at_high, none),
        "yyn": (none, none, 1 / (low + core)),
        "yny": (none, 1 / (high + core), none),
    } | dict.fromkeys(("yy", "yd", "dy", "dd"), (none, none, none))
    groups = np.char.lower(np.char.rstrip(trafos.text("vector_group"), "0123456789"))
    fault = f"has a vector_group that is not one of {', '.join(sections)}. Give one."
    trafos.refuse(~np.isin(groups, list(sections)), fault)
    if (groups == "yzn").any() and grid.base_mva != 1:
        trafos.source.warn("runpp_3ph scales a Yzn trafo's Z0 by the net's sn_mva; this does not.")
    chosen = np.array([np.array(sections[group])[:, row] for row, group in enumerate(groups)])
    chosen[:, 1:] += np.where(chosen[:, 1:] == 0, _STRAY / leakage[:, None], 0)
    banks, columns = result.banks, {}
    # Before the trafos' banks come those of any lines between two base voltages.
    kv, before = np.asarray(grid.buses.base_kv), slice(is_trafo.argmax())
    earlier = (kv[grid.branches.from_bus] != kv[grid.branches.to_bus])[before].sum()
    rows = earlier + np.arange(len(trafos))
    for end, y in zip(("", "_from", "_to"), chosen.T, strict=True):
        for part, values in (("g", y.real), ("b", y.imag)):
            columns[part + end] = column = np.array(getattr(banks, part + end))
            column[rows, 0] = values
    return result.with_columns("banks", **columns)
