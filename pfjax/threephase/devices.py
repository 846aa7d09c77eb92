"""Adding converter devices to a grid. A value is one number, or one for each phase.

Each device adds three rows to `grid.converters`; change those to sweep or differentiate it.
`r` and `x` are the impedance behind which each source stands. The `limits` are `e_min` and
`e_max` on a source's voltage, and `q_min` and `q_max` on its reactive power.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfjax.errors import CaseError
from pfjax.threephase.controlled import ConverterKind, Converters
from pfjax.threephase.elements import GROUND, Nodes
from pfjax.threephase.model import ThreePhaseGrid

BusId = str | int
_NO_LIMITS = {"e_min": 0.0, "e_max": np.inf, "q_min": -np.inf, "q_max": np.inf}


def add_statcom(
    grid: ThreePhaseGrid,
    bus_id: BusId,
    *,
    x: ArrayLike,
    r: ArrayLike = 0.0,
    vm: ArrayLike | None = None,
    q: ArrayLike | None = None,
    **limits: ArrayLike,
) -> ThreePhaseGrid:
    """Add a shunt source that holds the bus at `vm`, or puts `q` into it."""
    ends = _end(limits, vm, q), _end({}, None, 0.0)
    return _add(grid, ConverterKind.STATCOM, bus_id, None, ends, r=r, x=x)


def add_sssc(
    grid: ThreePhaseGrid,
    from_bus_id: BusId,
    to_bus_id: BusId,
    *,
    x: ArrayLike,
    p: ArrayLike,
    r: ArrayLike = 0.0,
    vm_to: ArrayLike | None = None,
    q_to: ArrayLike | None = None,
    measured_at_from: bool = False,
    **limits: ArrayLike,
) -> ThreePhaseGrid:
    """Add a series source that delivers `p` to the to bus, or takes it from the from bus.

    With `vm_to` or `q_to` as well it exchanges real power, which implies storage. See
    `insert_bus` for the bus between it and its line.
    """
    storage = vm_to is not None or q_to is not None
    ends = _end({}, None, 0.0), _end(limits, vm_to, q_to if storage else 0.0)
    columns = {"r": r, "x": x, "p": p, "measured_at_from": measured_at_from, "storage": storage}
    return _add(grid, ConverterKind.SSSC, from_bus_id, to_bus_id, ends, **columns)


def add_upfc(
    grid: ThreePhaseGrid,
    from_bus_id: BusId,
    to_bus_id: BusId,
    *,
    x: ArrayLike,
    p: ArrayLike,
    r: ArrayLike = 0.0,
    vm: ArrayLike | None = None,
    q: ArrayLike | None = None,
    vm_to: ArrayLike | None = None,
    q_to: ArrayLike | None = None,
    series_e_max: ArrayLike = np.inf,
    measured_at_from: bool = False,
    **limits: ArrayLike,
) -> ThreePhaseGrid:
    """Add a series source that is fed by a shunt source at the from bus, which has the `limits`."""
    ends = _end(limits, vm, q), _end({"e_max": series_e_max}, vm_to, q_to)
    columns = {"r": r, "x": x, "p": p, "measured_at_from": measured_at_from}
    return _add(grid, ConverterKind.UPFC, from_bus_id, to_bus_id, ends, **columns)


def add_hvdc(
    grid: ThreePhaseGrid,
    from_bus_id: BusId,
    to_bus_id: BusId,
    *,
    x: ArrayLike,
    p: ArrayLike,
    r: ArrayLike = 0.0,
    vm: ArrayLike | None = None,
    q: ArrayLike | None = None,
    vm_to: ArrayLike | None = None,
    q_to: ArrayLike | None = None,
    r_dc: ArrayLike = 0.0,
    v_dc: ArrayLike = 1.0,
    measured_at_from: bool = False,
    **limits: ArrayLike,
) -> ThreePhaseGrid:
    """Add a shunt source at each bus, joined by a cable, or back to back if `r_dc` is 0."""
    ends = _end(limits, vm, q), _end(limits, vm_to, q_to)
    columns = {
        "r": r,
        "x": x,
        "p": p,
        "r_dc": r_dc,
        "v_dc": v_dc,
        "measured_at_from": measured_at_from,
    }
    return _add(grid, ConverterKind.HVDC, from_bus_id, to_bus_id, ends, **columns)


def insert_bus(
    grid: ThreePhaseGrid, new_bus_id: BusId, *, at: BusId, towards: BusId
) -> ThreePhaseGrid:
    """Move the end `at` one bus of its lines `towards` another onto a new bus, for a device."""
    near, far = grid.node_index(at), grid.node_index(towards)
    starts, ends = grid.lines.from_node.copy(), grid.lines.to_node.copy()
    moved = 0
    for own, other in ((starts, ends), (ends, starts)):
        for phase, node in enumerate(near):
            chosen = (own == node) & np.isin(other, far)
            own[chosen], moved = len(grid.nodes) + phase, moved + chosen.sum()
    if not moved:
        raise CaseError(f"No line joins the buses {at} and {towards}. Check their ids.")
    copied = {name: np.asarray(getattr(grid.nodes, name))[near] for name in Nodes.columns()}
    grid = grid.add(Nodes(**copied | {"bus_id": str(new_bus_id)}))
    return grid.with_lines(from_node=starts, to_node=ends)


def _end(limits: dict[str, Any], vm: Any, q: Any) -> dict[str, Any]:
    """The columns of one source."""
    if (vm is None) == (q is None):
        raise CaseError("Give each converter a voltage or a reactive power to hold, but not both.")
    if unknown := limits.keys() - _NO_LIMITS.keys():
        raise TypeError(
            f"There is no option {min(unknown)}. The limits are {', '.join(_NO_LIMITS)}."
        )
    targets = {"vm_set": 1.0 if vm is None else vm, "q_set": 0.0 if q is None else q}
    return _NO_LIMITS | limits | targets | {"holds_vm": vm is not None}


def _add(
    grid: ThreePhaseGrid,
    kind: ConverterKind,
    from_bus_id: BusId,
    to_bus_id: BusId | None,
    ends: tuple[dict[str, Any], dict[str, Any]],
    **columns: Any,
) -> ThreePhaseGrid:
    def by_phase(name: str, values: Any) -> np.ndarray:
        if np.shape(values) not in ((), (3,)):
            raise CaseError(f"{name} has shape {np.shape(values)}. Give one value, or three.")
        return np.broadcast_to(values, 3)

    impedance = {name: columns.pop(name) for name in ("r", "x")}
    for name in (*ends[0], *impedance):
        columns[name] = np.stack([by_phase(name, (end | impedance)[name]) for end in ends], axis=1)
    place = from_bus_id if to_bus_id is None else f"{from_bus_id}-{to_bus_id}"
    rows = Converters(
        from_node=grid.node_index(from_bus_id),
        to_node=GROUND if to_bus_id is None else grid.node_index(to_bus_id),
        name=f"{kind.name} {place}",
        kind=kind,
        **columns,
    )
    return grid.add(rows)
