"""Probabilistic load flow, and the runner that samples studies over devices and machines."""

from pfjax.stochastic.cumulants import Cumulants
from pfjax.stochastic.inputs import (
    BranchOutages,
    Correlated,
    GeneratorP,
    Injection,
    LoadP,
    LoadQ,
    LoadScale,
)
from pfjax.stochastic.laws import AbstractLaw, Continuous, Discrete, Normal, Wind
from pfjax.stochastic.runner import Outcome, Sampled, Statistic, Stop, run_samples
from pfjax.stochastic.sampled_flow import monte_carlo
from pfjax.stochastic.sampled_result import MonteCarloFlow

__all__ = [
    "AbstractLaw",
    "BranchOutages",
    "Continuous",
    "Correlated",
    "Cumulants",
    "Discrete",
    "GeneratorP",
    "Injection",
    "LoadP",
    "LoadQ",
    "LoadScale",
    "MonteCarloFlow",
    "Normal",
    "Outcome",
    "Sampled",
    "Statistic",
    "Stop",
    "Wind",
    "monte_carlo",
    "run_samples",
]
