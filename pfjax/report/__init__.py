"""Results as plots and files."""

from pfjax.report.figures import plot

__all__ = ["plot"]
