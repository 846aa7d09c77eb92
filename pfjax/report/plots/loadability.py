"""The PV curves of the buses whose voltage falls most."""

import numpy as np
from matplotlib.figure import Figure

from pfjax.powerflow.margin import Loadability
from pfjax.report.figures import MUTED, draw, panels

_CURVES, _DECIMALS = 5, 3


@draw.register
def _(result: Loadability) -> Figure:
    naming, vm = result.critical._naming, np.asarray(result.vm)
    figure, (axes,) = panels(f"PV curves of {naming.name}: margin {result.margin:.4g}")
    fall = np.nan_to_num(vm[0] - np.asarray(result.critical.vm))
    # Buses whose curves coincide would hide one another.
    distinct = np.unique(fall.round(_DECIMALS), return_index=True)[1]
    scale = np.asarray(result.scale)
    nose = int(np.nan_to_num(scale, nan=-np.inf).argmax())
    for bus in distinct[::-1][:_CURVES]:
        label = f"bus {naming.buses['id'][bus]}"
        (upper,) = axes.plot(scale[: nose + 1], vm[: nose + 1, bus], label=label)
        axes.plot(scale[nose:], vm[nose:, bus], "--", color=upper.get_color(), linewidth=1)
    axes.axvline(float(result.margin), color=MUTED, linewidth=0.8)
    axes.set(xlabel="Scale of the added injections", ylabel="Voltage, pu")
    figure.legend(loc="outside right center", frameon=False)
    return figure
