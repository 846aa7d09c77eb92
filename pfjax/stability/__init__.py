"""Stability without simulation: modes, linear models and the energy function."""

from pfjax.numerics.eigenvalues.iterations import InverseIteration, PowerIteration
from pfjax.numerics.eigenvalues.search import Arnoldi
from pfjax.numerics.eigenvalues.solvers import QR
from pfjax.numerics.roots.line_search import CubicNewton, RobustNewton
from pfjax.stability import energy
from pfjax.stability.energy.limit import LimitStatus, StabilityLimit, stability_limit
from pfjax.stability.energy.results import EnergyMargin, EnergyStatus
from pfjax.stability.energy.screening import EnergyScreen, screen_by_energy
from pfjax.stability.energy.study import energy_margin
from pfjax.stability.linear import Linearisation, linearise
from pfjax.stability.linear_model import StateSpace, state_space
from pfjax.stability.modal import modes
from pfjax.stability.modal_result import Modes
from pfjax.stability.mode_shift import step_for_shift
from pfjax.stability.mode_status import ModeStatus

__all__ = [
    "QR",
    "Arnoldi",
    "CubicNewton",
    "EnergyMargin",
    "EnergyScreen",
    "EnergyStatus",
    "InverseIteration",
    "LimitStatus",
    "Linearisation",
    "ModeStatus",
    "Modes",
    "PowerIteration",
    "RobustNewton",
    "StabilityLimit",
    "StateSpace",
    "energy",
    "energy_margin",
    "linearise",
    "modes",
    "screen_by_energy",
    "stability_limit",
    "state_space",
    "step_for_shift",
]
