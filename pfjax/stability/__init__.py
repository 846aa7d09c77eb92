"""Stability without simulation: modes and linear models."""

from pfjax.numerics.eigen import QR
from pfjax.numerics.eigen_iterations import InverseIteration, PowerIteration
from pfjax.numerics.eigen_search import Arnoldi
from pfjax.stability.linear import Linearisation, linearise
from pfjax.stability.linear_model import StateSpace, state_space
from pfjax.stability.modal import modes
from pfjax.stability.modal_result import Modes, ModeStatus
from pfjax.stability.mode_shift import step_for_shift

__all__ = [
    "QR",
    "Arnoldi",
    "InverseIteration",
    "Linearisation",
    "ModeStatus",
    "Modes",
    "PowerIteration",
    "StateSpace",
    "linearise",
    "modes",
    "state_space",
    "step_for_shift",
]
