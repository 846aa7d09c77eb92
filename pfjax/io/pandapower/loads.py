"""The loads of a pandapower network, which follow the voltage as they do in `runpp`."""

import numpy as np

from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft
from pfjax.io.islands import components
from pfjax.io.pandapower.elements import Elements

_SHARES = {
    "p_current": "const_i_p_percent",
    "p_impedance": "const_z_p_percent",
    "q_current": "const_i_q_percent",
    "q_impedance": "const_z_q_percent",
}


def _share(rows: Elements, column: str) -> np.ndarray:
    """Older networks have one column, such as `const_z_percent`, for both P and Q."""
    return rows.number(column, rows.number(f"{column[:7]}_percent", 0)) / 100


def shares_by_bus(draft: Draft, loads: Elements) -> dict[str, np.ndarray]:
    """The ZIP shares as runpp has them: the plain mean over the loads of a bus."""
    running = loads.flag()
    size = len(draft["buses"]["id"])
    bus, node = loads.buses(draft)[running], components(draft, draft["branches"]["tie"])
    last = np.zeros(size, int)  # of buses that switches join, the last with a load decides
    np.maximum.at(last, node[bus], bus)
    count, is_loaded = np.bincount(bus, minlength=size).clip(1), np.isin(node, node[bus])
    shares = {}
    for name, column in _SHARES.items():
        mean = np.bincount(bus, _share(loads, column)[running], size) / count
        shares[name] = np.where(is_loaded, mean[last[node]], 0)
    return shares


def add_loads(draft: Draft, rows: Elements, shares: dict[str, np.ndarray]) -> None:
    bus, running, drawn = rows.buses(draft), rows.flag(), 0 - rows.injection(draft)
    own = {name: _share(rows, column) for name, column in _SHARES.items()}
    taken = {name: np.where(running, shares[name][bus], own[name]) for name in own}
    powers = {"p": drawn.real, "q": drawn.imag}
    draft.add("loads", rows, bus=bus, name=rows.labels(), in_service=running, **powers, **taken)
    rows.omit(
        ~np.isclose([*own.values()], [*taken.values()]).all(0),
        "As in runpp, {} takes the mean ZIP shares of the loads at its bus, not its own.",
        Topic.NETWORK,
    )
    rows.omit(
        np.any([*own.values()], axis=0),
        "An OPF keeps the ZIP shares of {}. runopp takes all loads as constant power.",
        Topic.DISPATCH,
    )


def fold_generation(draft: Draft, tables: list[Elements], shares: dict[str, np.ndarray]) -> None:
    """runpp applies a bus's ZIP shares to its load less its static generation.

    Our generators keep their power, so the loads' shares grow or shrink to give the same sum.
    """
    loads, node = draft["loads"], components(draft, draft["branches"]["tie"])
    at, size = node[loads["bus"]], len(node)
    drawn = {power: np.bincount(at, loads[power] * loads["in_service"], size) for power in "pq"}
    factors = {power: np.ones(size) for power in "pq"}
    for rows in tables:
        bus, given = rows.buses(draft), rows.injection(draft) * rows.flag()
        changed, unmatched = np.zeros((2, len(rows)), bool)
        for power, part in (("p", given.real), ("q", given.imag)):
            follows = (shares[f"{power}_current"] != 0) | (shares[f"{power}_impedance"] != 0)
            follows, load = follows[bus] & (part != 0), drawn[power][node[bus]]
            np.subtract.at(
                factors[power], node[bus], np.where(follows & (load != 0), part / load, 0)
            )
            changed |= follows & (load != 0)
            unmatched |= follows & (load == 0)
        rows.omit(
            changed,
            "In runpp {} takes the mean ZIP shares of the loads at its bus. Here its power is "
            "constant, and their shares are scaled to give the same sum at the stored powers.",
            Topic.NETWORK,
        )
        rows.omit(
            unmatched,
            "In runpp {} takes the mean ZIP shares of loads that draw no such power. Here its "
            "power is constant, so results will differ from runpp's.",
            Topic.NETWORK,
        )
    for name in _SHARES:
        loads[name] *= np.where(loads["in_service"], factors[name[0]][at], 1)
