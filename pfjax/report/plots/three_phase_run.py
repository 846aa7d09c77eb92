"""The frequencies, rotor angles and phase voltages of a three-phase dynamic power flow."""

import numpy as np
from matplotlib.figure import Figure

from pfjax.dynamics.threephase import ThreePhaseTrajectory
from pfjax.report.figures import draw, panels

_MOST_LABELS = 10


@draw.register
def _(run: ThreePhaseTrajectory) -> Figure:
    figure, (frequency, angle, voltage) = panels(run.summary().split("\n")[0], rows=3, sharex=True)
    time, angles, vm = np.asarray(run.time), np.degrees(run.angle), np.abs(np.asarray(run.v))
    names = run.naming["machines"]["name"]
    for line, name in zip(frequency.plot(time, np.asarray(run.frequency_hz)), names, strict=True):
        line.set_label(name)
    frequency.set_ylabel("Frequency, Hz")
    frequency.ticklabel_format(useOffset=False)
    if len(names) <= _MOST_LABELS:
        frequency.legend(frameon=False)
    angle.plot(time, angles - angles[:, :1])
    angle.set_ylabel("Angle to the first machine, degrees")
    buses = run.naming["nodes"]["bus_id"]
    moved = np.nan_to_num(np.abs(vm - vm[0])).max(axis=0)
    for node in np.flatnonzero(buses == buses[moved.argmax()]):
        voltage.plot(time, vm[:, node], label=run.naming.node_names[node])
    voltage.set_ylabel("Voltage where it moves most, pu")
    voltage.set_xlabel("Time, s")
    voltage.legend(frameon=False)
    return figure
