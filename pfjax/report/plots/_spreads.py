"""A band for each bus or branch, as the probabilistic studies draw it."""

import numpy as np
from matplotlib.axes import Axes

from pfjax.grid.results import Naming
from pfjax.report.figures import ALERT, MUTED, NORMAL, dot_size, label_positions


def draw_voltages(
    axes: Axes, naming: Naming, band: np.ndarray, title: str, alert: np.ndarray, limits: np.ndarray
) -> None:
    """Each bus's low, central and high voltage, between its limits."""
    _draw_band(axes, np.where(band[2] > 0, band, np.nan), title, alert)
    view = axes.get_ylim()
    for limit in limits:  # without the risers of a staircase, which would hide a large grid
        edges = np.append(np.flatnonzero(np.diff(limit.clip(0, 9), prepend=np.nan)), len(limit))
        axes.hlines(limit.clip(0, 9)[edges[:-1]], edges[:-1] - 0.5, edges[1:] - 0.5, color=MUTED)
    margin = (view[1] - view[0]) / 4  # show a limit only if it is near
    near = limits[(limits > view[0] - margin) & (limits < view[1] + margin)]
    axes.set_ylim(
        np.min(near - margin / 5, initial=view[0]), np.max(near + margin / 5, initial=view[1])
    )
    axes.set_ylabel("Voltage, pu")
    label_positions(axes, naming.buses["id"], "Bus")


def draw_branches(
    axes: Axes, naming: Naming, band: np.ndarray, title: str, alert: np.ndarray, rated: bool
) -> None:
    """Each branch's low, central and high loading if `rated`, or else its active flow."""
    _draw_band(axes, band * (100 if rated else naming.base_mva), title, alert)
    axes.axhline(100 if rated else 0, color=MUTED, linewidth=1)
    axes.set_ylabel("Loading, % of rating" if rated else "Active flow, MW")
    label_positions(axes, np.arange(1, len(alert) + 1), "Branch row")


def _draw_band(axes: Axes, band: np.ndarray, title: str, alert: np.ndarray) -> None:
    for chosen, colour, among in (~alert, NORMAL, len(alert)), (alert, ALERT, alert.sum()):
        size = dot_size(among) / (3 if len(alert) > 40 else 1.5)
        at, (low, middle, high) = np.flatnonzero(chosen), band[:, chosen]
        axes.vlines(at, low, high, color=colour, alpha=0.45, linewidth=np.sqrt(size))
        axes.scatter(at, middle, s=size, color=colour, linewidths=0)
    axes.margins(x=0.02)
    title += "; red where a limit is broken" * bool(alert.any())
    axes.set_title(title, loc="left", fontsize="medium")
