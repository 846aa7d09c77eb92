"""Results as plots and files, and a grid's report as one HTML page."""

from typing import TYPE_CHECKING

import lazy_loader

from pfjax.report.figures import plot

if TYPE_CHECKING:
    from pfjax.report.page.study import GridReport, grid_report

# A report brings three studies with it, which a plot or a table has no need of.
__getattr__ = lazy_loader.attach(__name__, [], {"page.study": ["GridReport", "grid_report"]})[0]
__all__ = ["GridReport", "grid_report", "plot"]
