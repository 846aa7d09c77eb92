"""The data model, its validation, topology and network matrices."""

from pfjax.grid.elements import Branches, Buses, BusKind, Costs, Generators, Loads, Shunts
from pfjax.grid.model import Grid
from pfjax.grid.origin import Origin
from pfjax.grid.regulators import ShiftRegulators, ShuntRegulators, TapRegulators

__all__ = [
    "Branches",
    "BusKind",
    "Buses",
    "Costs",
    "Generators",
    "Grid",
    "Loads",
    "Origin",
    "ShiftRegulators",
    "ShuntRegulators",
    "Shunts",
    "TapRegulators",
]
