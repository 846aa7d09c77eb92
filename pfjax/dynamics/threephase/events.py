"""What happens during a run. Places are positions in the grid's tables, and times are seconds.

Every place, value and time can be batched, and values and times can be differentiated.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.errors import CaseError
from pfjax.threephase import ThreePhaseGrid
from pfjax.threephase.rows import row_shape


class Change(eqx.Module):
    """From the time `at`, these `rows` of a table have other values in some columns."""

    table: str = eqx.field(static=True)
    rows: Any
    at: Any
    columns: dict[str, Any]

    def __init__(self, table: str, rows: Any, *, at: Any, **columns: Any) -> None:
        self.table, self.rows, self.at = table, jnp.asarray(rows), jnp.asarray(at, float)
        self.columns = {name: jnp.asarray(values) for name, values in columns.items()}

    def times(self) -> list[Any]:
        """When it changes something."""
        return [self.at]

    def check(self, grid: ThreePhaseGrid) -> None:
        """Raise `CaseError` if it cannot happen on this grid. Traced values pass."""
        grid.with_columns(self.table)
        rows = getattr(grid, self.table)
        for name, values in self.columns.items():
            if name not in rows.columns() or rows.columns()[name].is_label:
                raise CaseError(f"{self.table} has no column {name!r} that an event can change.")
            wanted = (*self.rows.shape, *row_shape(rows, name))
            if values.shape not in (wanted[first:] for first in range(len(wanted) + 1)):
                raise CaseError(f"An event's {name} has shape {values.shape}. Give {wanted}.")
        places, at = (
            None if isinstance(x, jax.core.Tracer) else np.asarray(x) for x in (self.rows, self.at)
        )
        if places is not None and not np.isin(places, np.arange(len(rows))).all():
            raise CaseError(f"{self.table} has {len(rows)} rows, and none at position {places}.")
        if at is not None and (at.ndim or not at >= 0):
            raise CaseError(f"An event is at {at} s. Give one time, counted from 0.")


def change_load(load: Any, *, at: Any, **powers: Any) -> Change:
    """Give a load, or several such as a bus's three phases, another `p` or `q`."""
    return Change("loads", load, at=at, **powers)


def switch_line(line: Any, *, at: Any, closed: Any) -> Change:
    """Open or close a whole line, or each of its conductors, as with [False, True, True]."""
    return Change("lines", line, at=at, closed=closed)


def trip_machine(machine: Any, *, at: Any) -> Change:
    """Disconnect a machine. Its states stay as they were."""
    return Change("machines", machine, at=at, in_service=False)


def grid_at(grid: ThreePhaseGrid, events: Sequence[Change], time: Array) -> ThreePhaseGrid:
    """The grid after all events up to this time. Of those on one entry, the latest counts."""
    set_at: dict[tuple[str, str], Array] = {}
    for event in events:
        rows = getattr(grid, event.table)
        for name, values in event.columns.items():
            shape = (len(rows), *row_shape(rows, name))
            old = jnp.broadcast_to(getattr(rows, name), shape)
            stamps = set_at.get((event.table, name), jnp.zeros(shape))
            due = (
                jnp.zeros(shape, bool).at[event.rows].set(True)
                & (stamps <= event.at)
                & (event.at <= time)
            )
            set_at[event.table, name] = jnp.where(due, event.at, stamps)
            new = jnp.where(due, old.at[event.rows].set(values.astype(old.dtype)), old)
            grid = grid.with_columns(event.table, **{name: new})
    return grid
