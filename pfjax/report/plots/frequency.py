"""How the units share a loss of generation."""

import numpy as np
from matplotlib.figure import Figure

from pfjax.powerflow.frequency import FrequencySolution
from pfjax.report.figures import ALERT, MUTED, NORMAL, draw, label_positions, panels


@draw.register
def _(result: FrequencySolution) -> Figure:
    naming = result.flow._naming
    title = f"Frequency of {naming.name}: {result.frequency_hz:.3f} Hz"
    figure, (outputs, response) = panels(title, rows=2, sharex=True)
    p, set_point = (
        naming.base_mva * np.asarray(v) for v in (result.flow.generator_p, result.set_point)
    )
    rows = np.arange(len(p))
    outputs.bar(rows, p, color=MUTED)
    outputs.set_ylabel("Output, MW")
    response.bar(rows, p - set_point, color=np.where(result.at_cap, ALERT, NORMAL).tolist())
    response.set_ylabel("Governor response, MW")
    label_positions(response, rows + 1, "Generator row")
    return figure
