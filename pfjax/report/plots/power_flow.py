"""The voltage profile and the branch loadings of a power flow."""

import numpy as np
from matplotlib.figure import Figure

from pfjax.powerflow.solution import PowerFlowSolution, PowerFlowStatus
from pfjax.report.figures import ALERT, MUTED, NORMAL, dot_size, draw, label_positions, panels


@draw.register
def _(solution: PowerFlowSolution) -> Figure:
    naming, status = solution._naming, PowerFlowStatus(int(solution.status))
    title = f"Power flow of {naming.name}: {status.word.replace('_', ' ')}"
    figure, (voltages, branches) = panels(title, rows=2)

    vm = np.where(solution.energised, solution.vm, np.nan)
    voltages.scatter(np.arange(len(vm)), vm, s=dot_size(len(vm)), color=NORMAL)
    voltages.axhline(1, color=MUTED, linewidth=0.8)
    voltages.set_ylabel("Voltage, pu")
    label_positions(voltages, naming.buses["id"], "Bus")

    values = 100 * np.asarray(solution.loading)
    colours = np.where(values > 100, ALERT, NORMAL)
    if np.nan_to_num(values).any():
        branches.axhline(100, color=ALERT, linewidth=0.8)
        branches.set_ylabel("Loading, % of rating")
    else:
        values = np.hypot(solution.p_from, solution.q_from) * naming.base_mva
        branches.set_ylabel("Flow, MVA")
    branches.vlines(np.arange(len(values)), 0, values, colors=colours.tolist())
    branches.set_ylim(bottom=0)
    label_positions(branches, np.arange(1, len(values) + 1), "Branch row")
    return figure
