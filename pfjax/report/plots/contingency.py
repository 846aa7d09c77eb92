"""Where each outage takes the worst loading and the lowest voltage, and the worst outages."""

import numpy as np
from matplotlib.figure import Figure

from pfjax.powerflow.solution import PowerFlowStatus
from pfjax.report.figures import ALERT, MUTED, NORMAL, dot_size, draw, panels
from pfjax.security.contingency_result import Contingencies

_LISTED = 12


@draw.register
def _(result: Contingencies) -> Figure:
    status, base = np.asarray(result.status), result.base
    solved = np.asarray(result.converged)
    title = f"{len(status):,} outages of {base._naming.name}, of which {(~solved).sum()} unsolved"
    figure, (cloud, ranked) = panels(title, columns=2)

    is_rated = np.nan_to_num(result.worst_loading).any()
    x = 100 * np.asarray(result.worst_loading) if is_rated else 1 + np.arange(len(status))
    for chosen, colour, label in (
        (status == PowerFlowStatus.CONVERGED, NORMAL, "in one piece"),
        (status == PowerFlowStatus.ISLANDED, ALERT, "islanded"),
    ):
        size = max(dot_size(len(x)), 6)
        cloud.scatter(x[chosen], np.asarray(result.vm_min)[chosen], size, colour, label=label)
    if is_rated:
        cloud.axvline(100, color=MUTED, linewidth=0.8)
    else:
        cloud.locator_params(axis="x", integer=True)
    cloud.set_xlabel("Worst loading, % of rating" if is_rated else "Outage")
    cloud.set_ylabel("Lowest voltage, pu")
    cloud.legend()

    order, names = np.asarray(result.ranking), result.names()
    worst = order[solved[order]][:_LISTED][::-1]
    colours = np.where(status[worst] == PowerFlowStatus.ISLANDED, ALERT, NORMAL).tolist()
    measure, text = np.asarray(result.severity), "Severity of the violations"
    if not measure[worst].any():
        measure, text = (x, cloud.get_xlabel()) if is_rated else (measure, "No limit is broken")
    ranked.barh(np.arange(len(worst)), measure[worst], color=colours)
    ranked.set_xlim(left=0)
    ranked.set_yticks(np.arange(len(worst)), [names[k] for k in worst], fontsize=8)
    ranked.set_xlabel(text)
    return figure
