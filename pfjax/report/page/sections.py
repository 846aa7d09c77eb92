"""The sections of a report's page, in order."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from pfjax.report.page.drawing import network
from pfjax.report.page.markup import bullets, document, picture, table, tag, tiles
from pfjax.report.page.studies import AbstractStudies

if TYPE_CHECKING:
    import pandas as pd

Tables = dict[str, "pd.DataFrame"]


def page(report: AbstractStudies) -> str:
    """The whole page."""
    grid, flow, tables = jax.device_get(report.grid), jax.device_get(report.flow), report.tables()
    limits = "Reactive limits are " + ("enforced." if report.q_limits else "not enforced.")
    size = f"{len(grid.buses):,} buses, {len(grid.branches):,} branches"
    body = [tag("p", f"{size}, {len(grid.generators):,} generators. {limits}")]
    body.append(tiles(report._headlines(tables)))
    if report.explanation is not None:
        body += [tag("h2", "Why there is no solution"), tag("pre", report.explanation)]
    violated = np.isin(grid.buses.id, tables["voltage_violations"].index)
    body += [tag("h2", "Network"), network(grid, flow, violated)]
    if report.converged:
        body += _violations(report, tables)
    if report.contingencies is not None:
        body += _outages(report, tables["outages"])
    if report.monte_carlo is not None:
        body += _risks(report, tables)
    if grid.origin.notes:
        body += [tag("h2", "Ignored or assumed in reading the case"), bullets(grid.origin.notes)]
    return document(f"Report on {grid.origin.name}", body)


def _violations(report: AbstractStudies, tables: Tables) -> Iterator[str]:
    yield tag("h2", "Violations")
    yield tag("pre", report.flow.summary())
    if tables["voltage_violations"].empty:
        yield tag("p", "Every voltage is within its limits.")
    yield table("Buses beyond a voltage limit", tables["voltage_violations"])
    if tables["overloads"].empty:
        yield tag("p", f"No branch {'is overloaded' if report._is_rated else 'has a rating'}.")
    yield table("Overloaded branches", tables["overloads"])
    yield picture(report.flow, "The voltage of each bus and the loading of each branch")


def _outages(report: AbstractStudies, outages: "pd.DataFrame") -> Iterator[str]:
    yield tag("h2", "Worst outages")
    yield tag(
        "p",
        f"An AC power flow after each of {len(outages):,} outages. Severity adds up every flow's "
        "share above its rating and every voltage's excess in tenths of a per unit, those of the "
        "intact grid included.",
    )
    solved = outages[outages["converged"]]
    solved = solved.drop(columns=["p_violations", "q_violations", "lost_generation_mw"])
    if not report._is_rated:
        solved = solved.drop(columns=["overloads", "worst_loading_percent", "worst_row"])
    yield table("With no solution", outages.loc[~outages["converged"], ["outage", "status"]])
    yield table("Solved, by severity", solved)
    cut_off = solved.loc[solved["lost_load_mw"] > 0, ["outage", "lost_load_mw"]]
    yield table("That cut off load", cut_off.sort_values("lost_load_mw", ascending=False))
    yield picture(report.contingencies, "The lowest voltage and the severity of each outage")


def _risks(report: AbstractStudies, tables: Tables) -> Iterator[str]:
    assert report.monte_carlo is not None
    yield tag("h2", "Monte Carlo risk")
    yield tag(
        "p",
        "In the intact grid, each load is scaled by its own normal factor with a deviation of "
        f"{100 * report.load_std:g} %, and the slack takes the difference. Seed {report.seed}.",
    )
    yield tag("pre", report.monte_carlo.summary())
    if "voltage_risks" in tables:
        yield table("Buses at risk", tables["voltage_risks"])
        yield table("Branches at risk of overload", tables["overload_risks"])
        yield picture(report.monte_carlo, "The spread of voltages, flows and losses")
