"""The stages of the transient energy function. `pfjax.stability.energy_margin` runs them all."""

from pfjax.stability.energy.controlling import controlling_equilibrium
from pfjax.stability.energy.equilibria import (
    UnstableStart,
    stable_equilibrium,
    unstable_equilibrium,
    unstable_start,
)
from pfjax.stability.energy.fault_case import Disturbance, disturbance
from pfjax.stability.energy.margins import assess
from pfjax.stability.energy.results import Equilibrium, FoundBy

__all__ = [
    "Disturbance",
    "Equilibrium",
    "FoundBy",
    "UnstableStart",
    "assess",
    "controlling_equilibrium",
    "disturbance",
    "stable_equilibrium",
    "unstable_equilibrium",
    "unstable_start",
]
