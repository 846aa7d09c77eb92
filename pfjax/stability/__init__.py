"""Stability without simulation: modes and linear models."""

from pfjax.numerics.eigen import QR
from pfjax.numerics.eigen_iterations import InverseIteration, PowerIteration
from pfjax.numerics.eigen_search import Arnoldi
from pfjax.stability.linear import Linearisation, linearise
from pfjax.stability.modal import modes
from pfjax.stability.modal_result import Modes, ModeStatus

__all__ = [
    "QR",
    "Arnoldi",
    "InverseIteration",
    "Linearisation",
    "ModeStatus",
    "Modes",
    "PowerIteration",
    "linearise",
    "modes",
]
