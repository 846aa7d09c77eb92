"""The PV curves of the buses whose voltage falls most."""

import numpy as np
from matplotlib.figure import Figure

from pfjax.powerflow.margin import Loadability
from pfjax.report.figures import MUTED, draw, panels

_CURVES = 5


@draw.register
def _(result: Loadability) -> Figure:
    naming, vm = result.critical._naming, np.asarray(result.vm)
    figure, (axes,) = panels(f"PV curves of {naming.name}: margin {result.margin:.4g}")
    fall = np.nan_to_num(vm[0] - np.asarray(result.critical.vm))
    for bus in np.argsort(-fall)[:_CURVES]:
        axes.plot(result.scale, vm[:, bus], label=f"bus {naming.buses['id'][bus]}")
    axes.axvline(float(result.margin), color=MUTED, linewidth=0.8)
    axes.set(xlabel="Scale of the added injections", ylabel="Voltage, pu")
    axes.legend()
    return figure
