"""The one runner of sampled studies: chunks, streaming statistics, devices and checkpoints."""

from pfjax.stochastic.runner.arguments import Stop
from pfjax.stochastic.runner.loop import run_samples
from pfjax.stochastic.runner.statistics import Sampled, Statistic
from pfjax.stochastic.runner.totals import Outcome

__all__ = ["Outcome", "Sampled", "Statistic", "Stop", "run_samples"]
