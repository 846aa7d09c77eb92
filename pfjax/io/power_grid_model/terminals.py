"""The nodes at which components connect."""

import numpy as np

from pfjax.io.power_grid_model.components import Components
from pfjax.io.threephase_draft import BASE_VA, PhaseDraft

_PHASES = 1, 2, 3
_CONTACT_PU = 1.5e-8 * (1 - 1j)  # power-grid-model's link


def buses_of(draft: PhaseDraft, rows: Components, column: str) -> list[str]:
    """The bus that a column names in each row."""
    buses = [f"{each:.15g}" for each in rows.number(column)]
    unknown = [bus not in draft.base_volts for bus in buses]
    rows.refuse(unknown, f"{column} is {{}}, which is not a node. Correct it.", buses)
    return buses


def phases_of(draft: PhaseDraft, bus: str) -> list[int]:
    """The nodes of a bus."""
    return [draft.node(bus, phase) for phase in _PHASES]


def inner_phases(draft: PhaseDraft, bus: str) -> list[int]:
    """New nodes with a bus's base voltage."""
    return [draft.internal_node(bus) for _ in _PHASES]


def contact(draft: PhaseDraft, starts: list[int], ends: list[int], name: str, closed: bool) -> None:
    """Add a line of next to no impedance."""
    ohms = _CONTACT_PU * draft.base(starts[0]) ** 2 / BASE_VA
    draft.line(starts, ends, ohms * np.eye(3), name=name, closed=closed)


def terminal(draft: PhaseDraft, bus: str, name: str, is_open: bool) -> list[int]:
    """The nodes of a branch's end. If that alone is open, it lies behind an open switch."""
    if not is_open:
        return phases_of(draft, bus)
    inner = inner_phases(draft, bus)
    contact(draft, phases_of(draft, bus), inner, f"{name} switch", closed=False)
    return inner


def branch_ends(draft: PhaseDraft, rows: Components) -> list[tuple[list[int], list[int], bool]]:
    """Each branch's from nodes and to nodes, and whether either end is closed."""
    buses = np.transpose([buses_of(draft, rows, f"{end}_node") for end in ("from", "to")])
    closed = np.transpose([rows.number(f"{end}_status") != 0 for end in ("from", "to")])
    found = []
    for name, pair, on in zip(rows.labels(), buses.tolist(), closed, strict=True):
        start, end = (terminal(draft, pair[i], name, on.any() and not on[i]) for i in (0, 1))
        found.append((start, end, on.any()))
    return found
