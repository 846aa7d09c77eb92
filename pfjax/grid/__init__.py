"""The data model, its validation, topology and network matrices."""

from pfjax.grid.elements import (
    Branches,
    Buses,
    BusKind,
    CapabilityCurves,
    Costs,
    Generators,
    Loads,
    Shunts,
)
from pfjax.grid.model import Grid
from pfjax.grid.origin import Origin
from pfjax.grid.regulators import ShiftRegulators, ShuntBlocks, ShuntRegulators, TapRegulators

__all__ = [
    "Branches",
    "BusKind",
    "Buses",
    "CapabilityCurves",
    "Costs",
    "Generators",
    "Grid",
    "Loads",
    "Origin",
    "ShiftRegulators",
    "ShuntBlocks",
    "ShuntRegulators",
    "Shunts",
    "TapRegulators",
]
