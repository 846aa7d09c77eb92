"""A margin against clearing time or output, the angles of its equilibria, and a screen."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pfjax.report.figures import ALERT, MUTED, NORMAL, dot_size, draw, label_positions, panels
from pfjax.stability import EnergyMargin, EnergyScreen, StabilityLimit


def _margin_curve(axes: Any, trials: np.ndarray, label: str, marks: dict[str, Any]) -> None:
    axes.plot(*trials[np.argsort(trials[:, 0])].T, color=NORMAL)
    axes.axhline(0, color="black", linewidth=0.8)
    styles = (ALERT, "-"), (MUTED, ":"), (ALERT, "--")
    for (name, x), (colour, dashes) in zip(marks.items(), styles, strict=False):
        if np.isfinite(x):
            axes.axvline(float(x), color=colour, linestyle=dashes, label=f"{name}: {x:.4g}")
    axes.set(xlabel=label, ylabel="Energy margin, pu·rad")
    axes.legend(frameon=False)


@draw.register
def _(found: EnergyMargin) -> Figure:
    figure, (curve, angles) = panels(found.summary().splitlines()[0], columns=2)
    marks = {"Direct": found.cct_s, "Cleared": found.clearing_s, "Exit point": found.exit_cct_s}
    _margin_curve(curve, np.asarray(found.trials), "Clearing time, s", marks)
    table = found.tables()["machines"]
    places = np.arange(len(table))
    angles.vlines(places, table["sep_deg"], table["uep_deg"], color=MUTED, linewidth=0.6)
    kinds = {"sep": ("Stable", NORMAL), "clearing": ("Clearing", MUTED), "uep": ("Unstable", ALERT)}
    for column, (name, colour) in kinds.items():
        size = dot_size(4 * len(table))
        angles.scatter(places, table[f"{column}_deg"], size, colour, label=name, zorder=2)
    angles.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    angles.set_ylabel("Angle from the centre, °")
    label_positions(angles, table["bus"].to_numpy(), "Machine at bus")
    return figure


@draw.register
def _(limit: StabilityLimit) -> Figure:
    figure, (axes,) = panels(limit.summary())
    tables = limit.tables()
    row = tables["limit"].iloc[0]
    marks = {"Limit": row["limit_mw"], "Now": row["initial_mw"]}
    _margin_curve(axes, tables["trials"].to_numpy(), "Output, MW", marks)
    return figure


@draw.register
def _(screen: EnergyScreen) -> Figure:
    figure, (axes,) = panels(screen.summary().split(". The worst")[0])
    table = screen.tables()["faults"].iloc[screen.order]
    places, stable = np.arange(len(table)), (table["status"] == "stable").to_numpy()
    size, estimate = dot_size(len(table)), table["estimate_s"].to_numpy()
    axes.step(places, table["clearing_s"], where="mid", color=MUTED, label="Clearing time")
    # A fault without an estimate is drawn above all the others.
    known = np.isfinite(estimate)
    top = 1.15 * estimate[known].max(initial=table["clearing_s"].max())
    height = np.where(known, estimate, top)
    if not known.all():
        axes.axhline(top, color=MUTED, linestyle=":", label="No estimate")
    for chosen, colour, name in ((stable, NORMAL, "Stable"), (~stable, ALERT, "Not stable")):
        axes.scatter(places[chosen], height[chosen], size, colour, label=name)
    run = table["simulated"].to_numpy()
    axes.scatter(places[run], height[run], 4 * size, "none", edgecolors="black", label="Simulated")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.set(ylabel="Estimated critical time, s", ylim=(0, None))
    label_positions(axes, table["bus"].to_numpy(), "Faulted bus, by rising normalised margin")
    return figure
