"""The dynamic power flow of a three-phase grid: moving plants on an algebraic network."""

from pfjax.dynamics.threephase.events import Change, change_load, switch_line, trip_machine
from pfjax.dynamics.threephase.plants import Plants
from pfjax.dynamics.threephase.simulation import simulate
from pfjax.dynamics.threephase.trajectory import ThreePhaseTrajectory

__all__ = [
    "Change",
    "Plants",
    "ThreePhaseTrajectory",
    "change_load",
    "simulate",
    "switch_line",
    "trip_machine",
]
