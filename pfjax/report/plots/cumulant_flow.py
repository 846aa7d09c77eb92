"""The spread of voltages and flows that a cumulant load flow predicts."""

import numpy as np
from matplotlib.figure import Figure

from pfjax.report.figures import NORMAL, draw, panels
from pfjax.report.plots._spreads import draw_branches, draw_voltages
from pfjax.stochastic import CumulantFlow, Cumulants

_TITLE = "Mean ± 2 deviations"
_LIKELY = 1e-4
_MOST_DENSITIES = 4


@draw.register
def _(result: CumulantFlow) -> Figure:
    naming, outputs = result._naming, result.laws
    rated = "loading" in outputs and bool(np.any(outputs["loading"].mean))
    bands = [name for name in ("vm", "loading" if rated else "p_from") if name in outputs]
    scalars = [name for name, output in outputs.items() if not output.mean.ndim][:_MOST_DENSITIES]
    rows = max(len(bands) + len(scalars), 1)
    figure, axes = panels(f"Cumulant load flow of {naming.name}", rows=rows)
    if not result.converged:
        return figure
    likely = {name: np.asarray(each) > _LIKELY for name, each in result.violations().items()}
    for name, panel in zip(bands + scalars, axes, strict=False):
        output = outputs[name]
        if name == "vm":
            alert = likely["low_voltage"] | likely["high_voltage"]
            draw_voltages(
                panel, naming, _band(output), _TITLE, alert, np.asarray(result._vm_limits)
            )
        elif name in bands:
            alert = likely.get("overload", np.zeros(output.mean.shape, bool))
            draw_branches(panel, naming, _band(output), _TITLE, alert, rated)
        else:
            x = float(output.mean) + float(output.std) * np.linspace(-4.5, 4.5, 301)
            unit, label = (naming.base_mva, "Losses, MW") if name == "losses" else (1, name)
            panel.plot(x * unit, np.asarray(output.density(x)) / unit, color=NORMAL)
            panel.set(xlabel=label, ylabel="Density, Gram-Charlier")
    return figure


def _band(output: Cumulants) -> np.ndarray:
    return np.asarray(output.mean) + np.outer([-2, 0, 2], output.std)
