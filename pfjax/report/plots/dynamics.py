"""Swing, voltage and frequency curves; the two sides of a clearing time; a screen of faults."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pfjax.dynamics import ClearingTime, FaultScreen, SimulationStatus, Trajectory
from pfjax.report.figures import ALERT, MUTED, NORMAL, dot_size, draw, label_positions, panels

_NAMED = 6  # curves in a panel


def _curves(axes: Any, time: np.ndarray, values: np.ndarray, names: list[str]) -> None:
    """The curves that move most, in colour and by name, over the range of all the others."""
    order = np.argsort(-np.nan_to_num(np.abs(values - values[0])).max(axis=0), kind="stable")
    named, rest = np.sort(order[:_NAMED]), values[:, order[_NAMED:]]
    if rest.shape[1] > 60:
        axes.fill_between(time, rest.min(axis=1), rest.max(axis=1), color=MUTED, alpha=0.3, lw=0)
    elif rest.size:
        axes.plot(time, rest, color=MUTED, linewidth=0.5, alpha=0.5)
    if len(named):
        lines = axes.plot(time, values[:, named], linewidth=1.2)
        labels = [names[column] for column in named]
        axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


@draw.register
def _(run: Trajectory) -> Figure:
    status, time = SimulationStatus(int(run.status)), np.asarray(run.time)
    title = f"Simulation of {run._naming.name}: {status.word.replace('_', ' ')}"
    figure, (swings, voltages, frequency) = panels(title, rows=3, sharex=True)
    running = np.asarray(run.running)
    shown = np.flatnonzero(running[0])
    names = [f"Bus {bus}, unit {name}" for bus, name in run.machine_labels()]
    names = [names[column] for column in shown]
    angle, speed = (np.where(running, each, np.nan)[:, shown] for each in (run.angle, run.speed))

    _curves(swings, time, np.degrees(angle - np.asarray(run.centre_angle)[:, None]), names)
    swings.set_ylabel("Angle from the centre of inertia, °")
    vm = np.abs(np.asarray(run.v))
    live = np.flatnonzero(np.nan_to_num(vm).any(axis=0))
    _curves(voltages, time, vm[:, live], [f"Bus {bus}" for bus in run._naming.buses["id"][live]])
    voltages.set_ylabel("Voltage, pu")
    frequency.plot(time, speed * run.nominal_hz, color=MUTED, linewidth=0.5, alpha=0.6)
    centre = frequency.plot(time, run.frequency_hz, color=NORMAL, linewidth=1.6)
    frequency.legend(
        centre, ["Centre of inertia"], loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    frequency.ticklabel_format(axis="y", useOffset=False)
    frequency.set(xlabel="Time, s", ylabel="Frequency, Hz")
    if np.isfinite(run.lost_at):
        swings.axvline(float(run.lost_at), color=ALERT, linewidth=0.8)
    return figure


@draw.register
def _(found: ClearingTime) -> Figure:
    figure, (axes,) = panels(found.summary())
    cleared = min(float(found.cct_s), float(found.longest_s)), float(found.unstable_s)
    sides = zip(cleared, found.time, np.degrees(found.spread), (NORMAL, ALERT), strict=True)
    for seconds, time, spread, colour in sides:
        if np.isfinite(spread).any():
            axes.plot(time, spread, color=colour, label=f"Cleared at {seconds:.4f} s")
    if axes.lines:
        axes.legend(frameon=False)
    axes.set_ylim(0, min(axes.get_ylim()[1], 360))
    axes.set(xlabel="Time, s", ylabel="Widest angle between machines, °")
    return figure


@draw.register
def _(screen: FaultScreen) -> Figure:
    stable, spread = np.asarray(screen.stable), np.degrees(screen.spread)
    figure, (axes,) = panels(
        f"Faults in {screen._naming.name}: {stable.sum()} of {len(stable)} stable"
    )
    for chosen, colour, label in ((stable, NORMAL, "Stable"), (~stable, ALERT, "Not stable")):
        axes.scatter(
            np.flatnonzero(chosen), spread[chosen], dot_size(len(stable)), colour, label=label
        )
    axes.legend(frameon=False)
    axes.set_ylabel("Widest angle between machines, °")
    label_positions(axes, screen._naming.buses["id"][np.asarray(screen.bus)], "Faulted bus")
    return figure
