"""The transformers of a RAW file.

PSS/E puts the impedance between two ideal transformers, of ratios t1 and t2. A branch has one,
at its from end, so its tap is t1/t2 and its impedance is multiplied by t2². Three windings become
three such branches that meet at a new star bus.
"""

from typing import Any

import numpy as np

from pfjax.grid import BusKind
from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft, find
from pfjax.io.psse.equipment import ratings
from pfjax.io.psse.sections import RawFile
from pfjax.io.records import Records, to_number
from pfjax.io.remarks import listing
from pfjax.io.star import star_legs
from pfjax.io.untidy import in_order

_PAIRS = ("1-2", "2-3", "3-1")
_STATUS_THAT_OPENS = np.array([4, 2, 3])  # winding 1, 2, 3


def _units(heads: Records, name: str, most: int) -> np.ndarray:
    """The code that says in which units some fields are."""
    code = heads.code(name, range(most + 1), 1)
    if len(lines := np.array(heads.lines)[code == 0]):
        heads.source.warn(f"{name} = 0 is read as 1, its default, in line {listing(lines)}.")
    return code.clip(min=1)


class _Windings:
    """Every winding of every transformer, in file order."""

    def __init__(self, raw: RawFile, draft: Draft) -> None:
        self.records, heads = raw["winding"], raw["transformer"]
        self.owner = np.array(raw.parents["winding"])
        self.first = np.searchsorted(self.owner, np.arange(len(heads)))
        self.side = np.arange(len(self.owner)) - self.first[self.owner]
        ends = np.abs([heads.whole("I"), heads.whole("J"), heads.whole("K", 0)])
        self.heads = heads.take(self.owner)
        self.in_star = ends[2, self.owner] != 0
        self.bus = draft.bus_positions(self.heads, ends[self.side, self.owner])

        code = _units(heads, "CW", 3)[self.owner]
        kv, nominal_kv = draft["buses"]["base_kv"][self.bus], self.records.number("NOMV", 0)
        self.records.refuse(
            (kv <= 0) & ((code == 2) | ((code == 3) & (nominal_kv != 0))),
            "the winding is given in kV, but its bus has no base voltage. Give the bus its BASKV.",
        )
        self.nominal = np.where((nominal_kv > 0) & (kv > 0), nominal_kv / kv, 1)
        self.unit = np.select([code == 2, code == 3], [1 / kv, self.nominal], 1)
        given = self.records.number("WINDV", np.where(code == 2, kv, 1))
        self.records.refuse(given < 0, "WINDV is {:g}. Give a positive ratio or voltage.", given)
        if len(lines := np.array(self.records.lines)[given == 0]):  # as MATPOWER writes a shifter
            draft.source.note(f"WINDV = 0 is read as a ratio of 1, in line {listing(lines)}.")
        self.ratio = np.where(given == 0, 1, given * self.unit)
        self.degrees = np.where(self.in_star | (self.side == 0), self.records.number("ANG", 0), 0)
        self.mode = self.records.whole("COD", 0)


def add_transformers(raw: RawFile, draft: Draft) -> None:
    heads = raw["transformer"]
    if not len(heads):
        return
    windings = _Windings(raw, draft)
    owner, side, in_star = windings.owner, windings.side, windings.in_star
    is_branch = in_star | (side == 0)
    z = _impedances(raw, draft, windings)

    # The winding whose ratio lies at the far end. A star leg without impedance cannot carry a
    # tap, so the star bus takes that winding's voltage and the ratio moves to the other legs.
    far = np.where(in_star[windings.first], -1, windings.first + 1)
    far[owner[in_star & (z == 0)]] = np.flatnonzero(in_star & (z == 0))
    far_ratio = np.where(far < 0, 1, windings.ratio[far])[owner]
    far_degrees = np.where(far < 0, 0, windings.degrees[far])[owner]

    status = heads.code("STAT", range(5), 1)[owner]
    if len(lines := np.array(windings.heads.lines)[is_branch & ~in_star & (status > 1)]):
        draft.source.warn(
            f"The two-winding transformer in line {listing(lines)} has a STAT that is meant for "
            "three windings. It is out of service with 2 or 4, and in service with 3."
        )
    closed = (status != 0) & (status != _STATUS_THAT_OPENS[side]) & (in_star | (status != 2))
    by_current = raw.header.number("XFRRAT", 0).item() > 0
    # A current becomes MVA at its winding's rated voltage. A star point has no meter.
    scales = np.where(by_current, [windings.nominal, ~in_star * np.roll(windings.nominal, -1)], 1)
    star = _add_star_buses(raw, draft, windings, far_ratio, far_degrees)
    magnetising = np.where(side == 0, _magnetising(raw, draft, windings)[owner], 0)
    branch = draft.add(
        "branches",
        windings.heads,
        is_branch,
        from_bus=windings.bus,
        to_bus=np.where(in_star, star[owner], np.roll(windings.bus, -1)),
        name=heads.text("NAME")[owner],
        circuit=heads.text("CKT", "1")[owner],
        r=z.real * far_ratio**2,
        x=z.imag * far_ratio**2,
        tap=windings.ratio / far_ratio,
        shift=np.radians(windings.degrees - far_degrees),
        g_from=magnetising.real,
        b_from=magnetising.imag,
        closed=closed,
        rated_by_current=by_current,
        current_scale_from=scales[0],
        current_scale_to=scales[1],
        element=in_star * (owner + 1),
        **ratings(draft, windings.records),
    )
    _add_regulators(draft, windings, branch, z != 0, far_ratio, far_degrees)


def _impedances(raw: RawFile, draft: Draft, windings: _Windings) -> np.ndarray:
    """The impedance that each winding's branch has between its ideal transformers."""
    heads, records = raw["transformer"], raw["transformer impedance"]
    owner, side, in_star = windings.owner, windings.side, windings.in_star
    code, has_three = _units(heads, "CZ", 3), in_star[windings.first]
    pairs = np.zeros((3, len(heads)), complex)
    for index, pair in enumerate(_PAIRS):
        rows = np.flatnonzero(has_three | (index == 0))
        pairs[index, rows] = _pair(records.take(rows), pair, code[rows], draft.base_mva)

    if (disputed := (code != 1) & (np.abs(windings.nominal[windings.first] - 1) > 1e-6)).any():
        draft.source.note(
            "With CZ = 2 or 3, NOMV1 does not scale the impedance, as in PSS/E. MATPOWER "
            "multiplies it by (NOMV1/BASKV)², and so differs in line "
            f"{listing(np.array(heads.lines)[disputed])}."
        )
    factor = _correction(raw, windings)
    corrects_pairs = (heads.whole("ZCOD", 0) == 1)[owner]
    pairs[side, owner] *= np.where(corrects_pairs, factor, 1)
    legs = np.where(has_three, star_legs(pairs), pairs)
    return legs[side, owner] * np.where(corrects_pairs, 1, factor)


def _winding_base(records: Records, pair: str, used: np.ndarray, base_mva: float) -> np.ndarray:
    mva = records.number(f"SBASE{pair}", base_mva)
    records.refuse(used & (mva < 0), f"SBASE{pair} is {{:g}}. Give the winding's MVA.", mva)
    return np.where(mva == 0, base_mva, mva)


def _pair(records: Records, pair: str, code: np.ndarray, base_mva: float) -> np.ndarray:
    """The measured impedance of a pair of windings, on the system's MVA base."""
    r, x = records.number(f"R{pair}", 0), records.number(f"X{pair}")
    mva = _winding_base(records, pair, code != 1, base_mva)
    r = np.where(code == 3, r / 1e6 / mva, r)
    records.refuse(
        (code == 3) & (np.abs(x) < np.abs(r)),
        f"the load loss R{pair} gives a resistance above the impedance X{pair}. "
        "With CZ = 3, give the loss in W and the impedance in pu.",
    )
    x = np.where(code == 3, np.sign(x) * np.sqrt(x**2 - r**2), x)
    return (r + 1j * x) * np.where(code == 1, 1, base_mva / mva)


def _magnetising(raw: RawFile, draft: Draft, windings: _Windings) -> np.ndarray:
    heads = raw["transformer"]
    first, second = heads.number("MAG1", 0), heads.number("MAG2", 0)
    measured = _units(heads, "CM", 2) == 2
    mva = _winding_base(raw["transformer impedance"], "1-2", measured, draft.base_mva)
    g, magnitude = first / 1e6 / draft.base_mva, np.abs(second) * mva / draft.base_mva
    if (short := measured & (magnitude < g)).any():
        draft.source.note(
            "The exciting current is less than the no-load loss needs, so there is no magnetising "
            f"susceptance, in line {listing(np.array(heads.lines)[short])}."
        )
    y = g - 1j * np.sqrt((magnitude**2 - g**2).clip(min=0))
    return np.where(measured, y / windings.nominal[windings.first] ** 2, first + 1j * second)


def _correction(raw: RawFile, windings: _Windings) -> np.ndarray:
    """The factor on each winding's impedance at its present ratio or angle."""
    records, wanted = raw["impedance correction"], windings.records.whole("TAB", 0)
    table = find(records.whole("I"), wanted)
    if len(missing := np.unique(wanted[(wanted != 0) & (table < 0)])):
        raw.source.warn(
            f"Impedance correction table {listing(missing)} is not in the file, so the "
            "transformers that name it keep their nominal impedance."
        )
    factor = np.ones(len(wanted), complex)
    corrected = np.flatnonzero((wanted != 0) & (table >= 0))
    points = {row: _points(records, row, raw.revision) for row in set(table[corrected].tolist())}
    for winding in corrected:
        at, factors = points[table[winding]]
        by_angle = abs(windings.mode[winding]) in (3, 5) or at[0] < 0.5 or at[-1] > 1.5
        setting = windings.degrees if by_angle else windings.ratio
        factor[winding] = np.interp(setting[winding], at, factors)
    if len(moving := corrected[windings.mode[corrected] > 0]):
        raw.source.omit(
            f"The impedance correction in line {listing(np.array(windings.records.lines)[moving])} "
            "is that of the stored setting, and does not follow a tap that moves.",
            Topic.REGULATORS,
        )
    return factor


def _points(records: Records, row: int, revision: int) -> tuple[np.ndarray, np.ndarray]:
    width = 3 if revision >= 34 else 2
    values = [to_number(field or "0") for field in records.row(row)[1:]]
    table = np.reshape(values + [0.0] * (-len(values) % width), (-1, width))
    factors = table[:, 1] + (1j * table[:, 2] if width == 3 else 0)
    used = np.logical_and.accumulate(factors != 0)
    if not used.any() or not np.isfinite(table).all() or (np.diff(table[used, 0]) < 0).any():
        raise records.error(row, "the table needs points of numbers, in rising order. Correct it.")
    return table[used, 0], factors[used]


def _add_star_buses(
    raw: RawFile, draft: Draft, windings: _Windings, far_ratio: np.ndarray, far_degrees: np.ndarray
) -> np.ndarray:
    heads, records, buses = raw["transformer"], raw["transformer impedance"], draft["buses"]
    first = windings.first
    has_three, bus = windings.in_star[first], windings.bus[first]
    ids = draft.new_bus_ids(has_three)
    if has_three.any():
        draft.source.note(
            "Each three-winding transformer is three branches to a new star bus: "
            f"{listing(ids[has_three])}."
        )
    vm = records.number("VMSTAR", buses["vm"][bus] / windings.ratio[first])
    degrees = records.number("ANSTAR", np.degrees(buses["va"][bus]) - windings.degrees[first])
    return draft.add(
        "buses",
        heads,
        has_three,
        id=ids,
        name=np.strings.strip(heads.text("NAME") + " star"),
        kind=np.where(heads.whole("STAT", 1) == 0, BusKind.ISOLATED, BusKind.PQ),
        vm=vm * far_ratio[first],
        va=np.radians(degrees + far_degrees[first]),
        vm_min=0.0,
        vm_max=np.inf,
        **{name: buses[name][bus] for name in ("area", "zone", "base_kv")},
    )


def _add_regulators(
    draft: Draft,
    windings: _Windings,
    branch: np.ndarray,
    movable: np.ndarray,
    far_ratio: np.ndarray,
    far_degrees: np.ndarray,
) -> None:
    records, mode = windings.records, np.abs(windings.mode)
    controlled, positions = np.abs(records.whole("CONT", 0)), records.whole("NTP", 33)
    asked = (branch >= 0) & (windings.mode > 0) & ((mode != 1) | (controlled != 0))
    low, high = in_order(records, ("RMI", 0.9), ("RMA", 1.1), asked)
    floor, ceiling = in_order(records, ("VMI", 0.9), ("VMA", 1.1), asked)
    target = find(draft["buses"]["id"], controlled)
    usable = (branch >= 0) & movable & (low < high)
    taps, shifts = usable & (mode == 1) & (target >= 0) & (low > 0), usable & (mode == 3)
    shared: dict[str, Any] = {"branch": branch, "in_service": windings.mode > 0}
    scale = windings.unit / far_ratio
    draft.add(
        "tap_regulators",
        records,
        taps,
        bus=target,
        vm_min=floor,
        vm_max=ceiling,
        tap_min=low * scale,
        tap_max=high * scale,
        step=np.where(positions > 1, (high - low) * scale / (positions - 1), 0),
        **shared,
    )
    draft.add(  # PSS/E moves an angle continuously, whatever NTP is
        "shift_regulators",
        records,
        shifts,
        p_min=floor / draft.base_mva,
        p_max=ceiling / draft.base_mva,
        shift_min=np.radians(low - far_degrees),
        shift_max=np.radians(high - far_degrees),
        **shared,
    )
    if (fixed := asked & (low < high) & ~taps & ~shifts).any():
        draft.source.omit(
            f"The winding in line {listing(np.array(records.lines)[fixed])} stays at its setting: "
            "it controls Mvar, a DC line or an asymmetric phase shift (COD 2, 4, 5), or lacks an "
            "impedance or the bus that it controls.",
            Topic.REGULATORS,
        )
