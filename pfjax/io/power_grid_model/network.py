"""A dataset as a three-phase grid whose power flow is power-grid-model's asymmetric one."""

import numpy as np

from pfjax.errors import CaseError
from pfjax.grid.wording import listing
from pfjax.io.ledger import record_ignored
from pfjax.io.opendss.line_constants import without_earthed
from pfjax.io.power_grid_model.components import Components
from pfjax.io.power_grid_model.dataset import Dataset
from pfjax.io.power_grid_model.ledger import LEDGERS, REFUSED
from pfjax.io.power_grid_model.terminals import branch_ends, buses_of, contact, phases_of
from pfjax.io.power_grid_model.transformers import add_three_winding, add_two_winding
from pfjax.io.source import Source
from pfjax.io.threephase_draft import BASE_VA, PhaseDraft
from pfjax.threephase import GROUND, ThreePhaseGrid
from pfjax.threephase.phasors import PHASE_ANGLES, transposed_line

_USUAL_HZ = 50.0
_IDEAL_VA = 1e16  # a source this stiff has no impedance that float64 could see
_LOAD_TYPES = (None, "impedance", "current")


def to_three_phase_grid(data: Dataset, source: Source, hz: float | None) -> ThreePhaseGrid:
    """The grid of a dataset. The nodes' ids become the buses'."""
    if hz is None:
        source.note(f"The frequency is taken to be {_USUAL_HZ:g} Hz.")
    hz = _USUAL_HZ if hz is None else hz
    if "node" not in data:
        raise source.error("has no nodes. Give a power-grid-model input dataset.")
    nodes = Components(source, data, "node")
    volts = nodes.number("u_rated")
    nodes.refuse(~((volts > 0) & (volts < np.inf)), "u_rated is {}. Give its volts.", volts)
    draft = PhaseDraft(dict(zip(nodes.index.astype(str).tolist(), volts / 3**0.5, strict=True)))
    for bus in draft.base_volts:
        phases_of(draft, bus)
    builders = {
        **dict.fromkeys(("line", "asym_line"), lambda draft, rows: _add_lines(draft, rows, hz)),
        **dict.fromkeys(("sym_load", "asym_load", "sym_gen", "asym_gen"), _add_loads),
        "link": _add_links,
        "transformer": add_two_winding,
        "three_winding_transformer": add_three_winding,
        "source": _add_sources,
        "shunt": _add_shunts,
    }
    for kind in sorted(data):
        _account_for(Components(source, data, kind))
    with np.errstate(all="ignore"):  # the grid's validation names what is not a number
        for kind, build in builders.items():
            if kind in data:
                build(draft, Components(source, data, kind))
    try:
        return draft.grid(frequency_hz=hz, origin=source.origin())
    except CaseError as error:
        raise source.error(str(error)) from None


def _account_for(rows: Components) -> None:
    """Refuse a component that has no model, and record the attributes that are ignored."""
    if rows.kind not in LEDGERS:
        what = "has no three-phase model" if rows.kind in REFUSED else "is of no known component"
        raise rows.error(0, f"{what}. Remove it.")
    ledger, source = LEDGERS[rows.kind], rows.source
    known = {*ledger, *(f"{part}_specified_{phase}" for part in "pq" for phase in "abc")}
    unknown = [name for name in rows.frame if name not in known]
    if given := [name for name in unknown if not np.isnan(rows.number(name, np.nan)).all()]:
        source.warn(f"Unknown attributes of {rows.kind} are ignored: {listing(given)}.")
    if rows.kind.endswith("_sensor"):
        source.note(f"The table {rows.kind} takes no part in a power flow.")
    record_ignored(
        source, ledger, rows.kind, rows.index, lambda name, off: rows.number(name, 1) != off
    )


def _level_ends(draft: PhaseDraft, rows: Components) -> list[tuple[list[int], list[int], bool]]:
    ends = branch_ends(draft, rows)
    differ = [not np.isclose(draft.base(start[0]), draft.base(end[0])) for start, end, _ in ends]
    rows.refuse(differ, "joins nodes of two rated voltages. Use a transformer.")
    return ends


def _add_links(draft: PhaseDraft, rows: Components) -> None:
    for name, (start, end, closed) in zip(rows.labels(), _level_ends(draft, rows), strict=True):
        contact(draft, start, end, name, closed)


def _matrices(rows: Components, part: str, conductors: str, default: object = None) -> np.ndarray:
    """Symmetric matrices from columns such as `r_ba`."""
    size = range(len(conductors))
    names = [[f"{part}_{conductors[max(i, j)]}{conductors[min(i, j)]}" for j in size] for i in size]
    return np.transpose([[rows.number(name, default) for name in line] for line in names])


def _add_lines(draft: PhaseDraft, rows: Components, hz: float) -> None:
    if rows.kind == "line":
        z = transposed_line(*(rows.number(f"r{s}") + 1j * rows.number(f"x{s}") for s in "01"))
        c = transposed_line(*(rows.number(f"c{s}") * (1j + rows.number(f"tan{s}")) for s in "01"))
    else:
        z = _matrices(rows, "r", "abc") + 1j * _matrices(rows, "x", "abc")
        whole = _matrices(rows, "r", "abcn", np.nan) + 1j * _matrices(rows, "x", "abcn", np.nan)
        given = np.isfinite(whole[:, 3])
        rows.refuse(given.any(1) & ~given.all(1), "lacks part of its neutral. Give all or none.")
        for row in np.flatnonzero(given.all(axis=1)).tolist():
            try:
                z[row] = without_earthed(whole[row], range(3))
            except np.linalg.LinAlgError:
                raise rows.error(row, "has a singular impedance matrix. Correct it.") from None
        c = transposed_line(rows.number("c0", np.nan), rows.number("c1", np.nan))
        c = 1j * np.where(np.isnan(c), _matrices(rows, "c", "abc", np.nan), c)
        rows.refuse(np.isnan(c).any(axis=(1, 2)), "needs c0 and c1, or c_aa to c_cc. Give them.")
    amperes, names = rows.number("i_n", np.inf), rows.labels()
    for row, (start, end, closed) in enumerate(_level_ends(draft, rows)):
        y = 2 * np.pi * hz * c[row]
        draft.line(start, end, z[row], y, amperes[row], name=names[row], closed=closed)


def _appliances(draft: PhaseDraft, rows: Components) -> list[tuple[list[int], dict[str, object]]]:
    """The nodes of each row, and its name and status."""
    each = zip(buses_of(draft, rows, "node"), rows.labels(), rows.number("status"), strict=True)
    return [(phases_of(draft, bus), {"name": n, "in_service": on != 0}) for bus, n, on in each]


def _add_loads(draft: PhaseDraft, rows: Components) -> None:
    def power(name: str) -> np.ndarray:
        if rows.kind.startswith("sym"):
            return np.repeat(rows.number(name)[:, None] / 3, 3, axis=1)
        return np.transpose([rows.number(f"{name}_{phase}") for phase in "abc"])

    va, types = power("p_specified") + 1j * power("q_specified"), rows.number("type")
    rows.refuse(~np.isin(types, range(len(_LOAD_TYPES))), "type must be 0, 1 or 2.")
    table = "loads" if rows.kind.endswith("load") else "generators"
    for row, (nodes, labels) in enumerate(_appliances(draft, rows)):
        if share := _LOAD_TYPES[int(types[row])]:
            labels |= {f"p_{share}": 1.0, f"q_{share}": 1.0}
        for node, each in zip(nodes, va[row], strict=True):
            draft.load(table, node, GROUND, each, draft.base(node), **labels)


def _add_sources(draft: PhaseDraft, rows: Components) -> None:
    va, r_x = rows.number("sk", 1e10), rows.number("rx_ratio", 0.1)
    rows.refuse(va <= 0, "sk is {}. Give a positive number.", va)
    positive = 3 * BASE_VA / va * (r_x + 1j) / np.hypot(1, r_x)
    z = transposed_line(positive * rows.number("z01_ratio", 1), positive)
    vm, angle = rows.number("u_ref"), rows.number("u_ref_angle", 0)
    for row, (nodes, labels) in enumerate(_appliances(draft, rows)):
        base = draft.base(nodes[0])
        labels |= {"r": z[row].real * base**2, "x": z[row].imag * base**2, "vm": vm[row] * base}
        labels |= {"va": angle[row] + PHASE_ANGLES, "ideal": va[row] >= _IDEAL_VA}
        draft.add("sources", node=nodes, **labels)


def _add_shunts(draft: PhaseDraft, rows: Components) -> None:
    """The zero sequence's admittance to ground, and a delta for the rest."""
    zero, positive = (rows.number(f"g{s}") + 1j * rows.number(f"b{s}") for s in "01")
    for row, (nodes, labels) in enumerate(_appliances(draft, rows)):
        for node, following in zip(nodes, np.roll(nodes, -1), strict=True):
            draft.shunt(node, GROUND, zero[row], **labels)
            if positive[row] != zero[row]:
                draft.shunt(node, following, (positive[row] - zero[row]) / 3, **labels)
