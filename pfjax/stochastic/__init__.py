"""Probabilistic studies, and the runner that samples them over devices and machines."""

from pfjax.stochastic.runner import Outcome, Sampled, Statistic, Stop, run_samples

__all__ = ["Outcome", "Sampled", "Statistic", "Stop", "run_samples"]
