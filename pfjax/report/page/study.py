"""Running the studies of a report."""

import contextlib
import os
from pathlib import Path

from numpy.typing import ArrayLike

from pfjax.errors import CaseError
from pfjax.files import atomic_path
from pfjax.grid import Grid
from pfjax.grid.origin import Topic
from pfjax.grid.study import study
from pfjax.powerflow.diagnosis import explain
from pfjax.powerflow.solve import power_flow
from pfjax.report.page import sections
from pfjax.report.page.studies import AbstractStudies
from pfjax.security import Outages, contingency_analysis
from pfjax.security.outages import outage_list
from pfjax.stochastic import monte_carlo


class GridReport(AbstractStudies):
    """The studies behind a report. One that was not run is None.

    `tables()` has every violation, outage and risk, the worst first.
    """

    def html(self) -> str:
        """The page, which needs no other file and no network."""
        return sections.page(self)


@study(Topic.RATINGS | Topic.OUTAGES | Topic.LOAD_SCALING)
def grid_report(
    grid: Grid,
    path: str | os.PathLike[str] | None = None,
    *,
    outages: Outages | ArrayLike | None = None,
    samples: int = 2000,
    seed: int = 0,
    load_std: float = 0.05,
    q_limits: bool = False,
    progress: bool = False,
) -> GridReport:
    """Run a power flow, outages and a Monte Carlo study, and with `path` write one HTML page.

    If the power flow has no solution, the page says why and the other studies are not run.

    Args:
        grid: The network.
        path: A file that ends in `.html`. It is replaced atomically.
        outages: As in `contingency_analysis`. An empty list leaves that study out.
        samples: As in `monte_carlo`, and so are `seed` and `load_std`. 0 leaves that study out.
        q_limits: Hold units within their reactive limits, in every study.
        progress: Show bars.
    """
    if path is not None and Path(path).suffix.lower() not in (".html", ".htm"):
        raise CaseError(f"Cannot write a report to {path}. End the name in .html.")
    # The path is claimed first, so that a bad one is refused before the studies run.
    with contextlib.nullcontext() if path is None else atomic_path(path) as temporary:
        report = _run(grid, outages, samples, seed, load_std, q_limits, progress)
        if temporary is not None:
            temporary.write_bytes(report.html().encode(errors="replace"))
    return report


def _run(
    grid: Grid,
    outages: Outages | ArrayLike | None,
    samples: int,
    seed: int,
    load_std: float,
    q_limits: bool,
    progress: bool,
) -> GridReport:
    flow = power_flow(grid, q_limits=q_limits)
    contingencies = risk = explanation = None
    if not flow.converged:
        explanation = explain(grid, q_limits=q_limits).text
    else:
        if samples:  # first, as it checks its arguments and is the quicker
            risk = monte_carlo(
                grid,
                samples=samples,
                seed=seed,
                load_std=load_std,
                q_limits=q_limits,
                progress=progress,
            )
        if len(outages := outage_list(grid, outages)):
            contingencies = contingency_analysis(
                grid, outages, q_limits=q_limits, progress=progress
            )
    return GridReport(grid, flow, contingencies, risk, explanation, q_limits, load_std, seed)
