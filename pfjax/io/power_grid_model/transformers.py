"""Transformers as banks. One of three windings is a star of three banks."""

import enum
from typing import NamedTuple

import numpy as np

from pfjax.io.power_grid_model.components import Components
from pfjax.io.power_grid_model.terminals import branch_ends, buses_of, inner_phases, terminal
from pfjax.io.threephase_draft import BASE_VA, PhaseDraft

_ZIGZAG_SHARE = 0.1  # of the leakage impedance, in the zero sequence
_STRAY = -1e-8j  # of the rating, so that an unearthed side does not float


class Connection(enum.IntEnum):
    """power-grid-model's winding types."""

    WYE = 0
    EARTHED_WYE = 1
    DELTA = 2
    ZIGZAG = 3
    EARTHED_ZIGZAG = 4


class Winding(NamedTuple):
    """One side of a bank."""

    nodes: list[int]
    volts: float  # line to line, at its tap
    connection: int
    earthing: complex  # ohms


class Core(NamedTuple):
    """What lies between the windings, per unit of the rating."""

    va: float
    leakage: complex
    magnetising: complex = 0j
    zero_magnetising: complex = 0j


def add_two_winding(draft: PhaseDraft, rows: Components) -> None:
    """Add the table `transformer`."""
    va, volts = _positive(rows, "sn"), _tapped_volts(rows, 2)
    leakage = _from_size(_at_tap(rows, "uk"), _at_tap(rows, "pk") / va)
    i0, p0 = rows.number("i0"), rows.number("p0")
    magnetising = _from_size(i0, p0 / va).conj()
    i0_zero = rows.number("i0_zero_sequence", i0)
    p0_zero = rows.number("p0_zero_sequence", p0 + rows.number("pk") * (i0_zero**2 - i0**2))
    cores = map(Core, va, leakage, magnetising, _from_size(i0_zero, p0_zero / va).conj())
    sides = [_connections(rows, side) for side in ("from", "to")]
    clock, names = _clock(rows, "clock", sides[0][0], sides[1][0]), rows.labels()
    rows.refuse(leakage == 0, "has no impedance. Give it a uk.")
    for row, ((*ends, closed), core) in enumerate(
        zip(branch_ends(draft, rows), cores, strict=True)
    ):
        one, other = (Winding(ends[i], volts[i, row], *(c[row] for c in sides[i])) for i in (0, 1))
        _add_bank(draft, one, other, core, clock[row], name=names[row], closed=closed)


def add_three_winding(draft: PhaseDraft, rows: Components) -> None:
    """Add the table `three_winding_transformer`. Each star point is at its first side's voltage."""
    va, volts = np.array([_positive(rows, f"sn_{i}") for i in "123"]), _tapped_volts(rows, 3)
    pairs = ("12", "13", "23")
    through = np.minimum(va[[0, 0, 1]], va[[1, 2, 2]])
    to_star = np.array([[1, 1, -1], [1, -1, 1], [-1, 1, 1]]) / 2
    size = to_star @ (np.array([_at_tap(rows, f"uk_{pair}") for pair in pairs]) / through) * va
    loss = to_star @ (np.array([_at_tap(rows, f"pk_{pair}") for pair in pairs]) / through**2) * va
    leakage = _from_size(size, loss)
    rows.refuse((leakage == 0).any(axis=0), "has a leg with no impedance. Change a uk slightly.")
    magnetising = _from_size(rows.number("i0"), rows.number("p0") / va[0]).conj()
    sides = [_connections(rows, side) for side in "123"]
    clocks = [_clock(rows, f"clock_1{i + 1}", sides[0][0], sides[i][0]) for i in (1, 2)]
    buses = [buses_of(draft, rows, f"node_{side}") for side in "123"]
    closed = np.array([rows.number(f"status_{side}") != 0 for side in "123"])
    for row, name in enumerate(rows.labels()):
        star = Winding(inner_phases(draft, buses[0][row]), volts[0, row], sides[0][0][row], 0j)
        first, *others = (
            Winding(
                terminal(draft, buses[i][row], name, not closed[i, row]),
                volts[i, row],
                *(column[row] for column in sides[i]),
            )
            for i in range(3)
        )
        outer, inner = (w._replace(connection=Connection.EARTHED_WYE) for w in (first, star))
        core = Core(va[0, row], leakage[0, row], magnetising[row], magnetising[row])
        _add_bank(draft, outer, inner, core, 0, name=name, rating_scale_to=0.0)
        for i, winding in enumerate(others, start=1):
            core = Core(va[i, row], leakage[i, row])
            _add_bank(
                draft, winding, star, core, -clocks[i - 1][row], name=name, rating_scale_to=0.0
            )


def _positive(rows: Components, name: str) -> np.ndarray:
    values = rows.number(name)
    rows.refuse(values <= 0, f"{name} is {{}}. Give a positive number.", values)
    return values


def _from_size(size: np.ndarray, real: np.ndarray) -> np.ndarray:
    """The complex number of this signed size and this real part."""
    return real + 1j * np.sign(size) * np.sqrt(np.maximum(size**2 - real**2, 0))


def _connections(rows: Components, side: str) -> tuple[np.ndarray, np.ndarray]:
    connection = rows.number(f"winding_{side}")
    rows.refuse(~np.isin(connection, list(Connection)), f"winding_{side} must be from 0 to 4.")
    r, x = (rows.number(f"{part}_grounding_{side}", 0) for part in "rx")
    return connection, r + 1j * x


def _clock(rows: Components, name: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    clock, odd = rows.number(name), (first >= Connection.DELTA) != (second >= Connection.DELTA)
    rows.refuse(clock % 2 != odd, f"{name} is {{:g}}, which its windings cannot give.", clock)
    return clock


def _taps(rows: Components) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The present, nominal, first and last positions."""
    nominal, first, last = rows.number("tap_nom", 0), rows.number("tap_min"), rows.number("tap_max")
    position = rows.number("tap_pos", nominal).clip(*np.sort([first, last], axis=0))
    return position, nominal, first, last


def _tapped_volts(rows: Components, count: int) -> np.ndarray:
    position, nominal, first, last = _taps(rows)
    side = rows.number("tap_side")
    rows.refuse(~np.isin(side, range(count)), f"tap_side must be from 0 to {count - 1}.")
    change = np.where(last > first, 1, -1) * (position - nominal) * rows.number("tap_size")
    return np.array([_positive(rows, f"u{i + 1}") + change * (side == i) for i in range(count)])


def _at_tap(rows: Components, name: str) -> np.ndarray:
    """A value that runs linearly from the nominal tap to each extreme."""
    (position, nominal, first, last), value = _taps(rows), rows.number(name)
    towards_last = (position - nominal) * (last - nominal) > 0
    extreme = np.where(towards_last, *(rows.number(f"{name}_{e}", value) for e in ("max", "min")))
    span = np.where(towards_last, last, first) - nominal
    return value + (extreme - value) * (position - nominal) / np.where(span == 0, np.inf, span)


def _add_bank(
    draft: PhaseDraft, first: Winding, second: Winding, core: Core, clock: float, **labels: object
) -> None:
    """Everything is referred to the second side, in the grid's per unit."""
    bases = [draft.base(winding.nodes[0]) for winding in (first, second)]
    tap = first.volts / bases[0] / (second.volts / bases[1])
    rating = core.va / second.volts**2 * bases[1] ** 2 / BASE_VA
    leakage, magnetising = core.leakage / rating, core.zero_magnetising * rating
    earthing = 3 * BASE_VA * np.array([first.earthing / tap**2, second.earthing]) / np.square(bases)
    connections = first.connection, second.connection
    series, shunts = 0j, np.full(2, _STRAY * rating)
    if connections == (Connection.EARTHED_WYE, Connection.EARTHED_WYE):
        y = 1 / (leakage + earthing.sum())
        series = -y if clock % 4 == 2 else y  # one side is reversed
        shunts[:] = y - series + magnetising / 2
    else:
        for side, connection in enumerate(connections):
            inner = magnetising + (connections[1 - side] == Connection.DELTA) / leakage
            if connection == Connection.EARTHED_ZIGZAG:
                shunts[side] = 1 / (_ZIGZAG_SHARE * leakage + earthing[side])
            elif connection == Connection.EARTHED_WYE and inner:
                shunts[side] = 1 / (1 / inner + earthing[side])
    half = core.magnetising * rating / 2
    by_end = {"": (series, 1 / leakage), "_from": (shunts[0], half), "_to": (shunts[1], half)}
    for end, y in by_end.items():
        labels |= {f"g{end}": np.real(y), f"b{end}": np.imag(y)}
    ends = {"from_node": first.nodes, "to_node": second.nodes}
    labels["rating"] = core.va / 3 / BASE_VA
    draft.add("banks", **ends, tap=tap, shift=clock * np.pi / 6, **labels)
