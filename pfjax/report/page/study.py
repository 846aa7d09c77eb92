"""Running the studies of a report."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int
from numpy.typing import ArrayLike

from pfjax.errors import CaseError
from pfjax.files import atomic_path
from pfjax.grid import Grid
from pfjax.grid.origin import Topic
from pfjax.grid.results import AbstractResult
from pfjax.grid.study import study
from pfjax.powerflow.diagnosis import explain
from pfjax.powerflow.solution import PowerFlowSolution, PowerFlowStatus
from pfjax.powerflow.solve import power_flow
from pfjax.report.page import findings, sections
from pfjax.security import Contingencies, Outages, contingency_analysis
from pfjax.security.outages import outage_list
from pfjax.stochastic import MonteCarloFlow, monte_carlo

if TYPE_CHECKING:
    import pandas as pd


class GridReport(AbstractResult):
    """The studies behind a report. One that was not run is None.

    `tables()` has every violation, outage and risk, the worst first.
    """

    grid: Grid
    flow: PowerFlowSolution
    contingencies: Contingencies | None
    monte_carlo: MonteCarloFlow | None
    explanation: str | None = eqx.field(static=True)  # of a power flow with no solution
    q_limits: bool = eqx.field(static=True)
    load_std: float = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    _statuses = PowerFlowStatus

    @property
    def converged(self) -> bool:
        """Whether the intact grid has a solution."""
        return bool(self.flow.converged)

    @property
    def status(self) -> Int[Array, ""]:
        """The `PowerFlowStatus` of the intact grid."""
        return self.flow.status

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def html(self) -> str:
        """The page, which needs no other file and no network."""
        return sections.page(self)

    @property
    def _is_rated(self) -> bool:
        return bool(np.isfinite(self.grid.branches.rating).any())

    def _is_concrete(self) -> bool:
        return True

    def _tables(self) -> dict[str, "pd.DataFrame"]:
        tables = findings.violation_tables(self.grid, self.flow)
        if self.contingencies is not None:
            tables |= self.contingencies.tables()
        if (risk := self.monte_carlo) is not None and risk.failed < risk.samples:
            tables |= findings.risk_tables(risk)
        return tables

    def _summary(self) -> str:
        lines = [f"  {figure:>9}  {text}" for figure, text, _ in self._headlines(self._tables())]
        head = f"Report on {self.grid.origin.name}"
        return "\n".join([head, *lines, *filter(None, [self.explanation])])

    def _headlines(self, tables: dict[str, "pd.DataFrame"]) -> Iterator[tuple[str, str, bool]]:
        """Each figure, what it is, and whether it is bad news."""

        def count(number: int, text: str) -> tuple[str, str, bool]:
            return f"{number:,}", text, number > 0

        if not self.converged:
            yield "No", "solution of the power flow", True
            return
        buses, branches = tables["voltage_violations"], tables["overloads"]
        yield count(len(buses), "buses beyond a voltage limit")
        if self._is_rated:
            yield count(len(branches), "branches overloaded")
        else:
            yield "No", "branch has a rating, so no loading was checked", False
        if beyond := np.count_nonzero(np.hypot(self.flow.p_excess, self.flow.q_excess)):
            yield count(int(beyond), "generators beyond a power limit")
        if (outages := tables.get("outages")) is not None:
            more = (outages["new_violations"] > 0) | (outages["lost_load_mw"] > 0)
            of_all = f"of {len(outages):,} outages"
            yield count(more.sum(), f"{of_all} break more limits or cut off load")
            yield count((~outages["converged"]).sum(), f"{of_all} have no solution")
        if (risk := self.monte_carlo) is not None:
            events = {"any_voltage": "a voltage beyond a limit"}
            events |= {"any_overload": "an overload"} if self._is_rated else {}
            for name, text in events.items() if risk.failed < risk.samples else ():
                share = float(risk[name].mean)
                yield f"{100 * share:.3g} %", f"of solved samples have {text}", share > 0
            if risk.failed:
                yield count(risk.failed, f"of {risk.samples:,} samples have no solution")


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
