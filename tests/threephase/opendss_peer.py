"""Solves a script with OpenDSSDirect.py, to compare with."""

from typing import NamedTuple

import numpy as np


class Answer(NamedTuple):
    volts: dict  # by "bus.conductor"
    base_volts: dict
    losses_kw: float


def engine(script, tolerance=1e-10):
    """OpenDSS, once it has read the script and solved it."""
    import opendssdirect

    dss = opendssdirect.NewContext()  # as the frequency and the earth model outlive a Clear
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Text.Command(f'redirect "{script}"')
    dss.Text.Command(f"set tolerance={tolerance} maxiterations=2000 maxcontroliter=200")
    dss.Text.Command("solve")
    assert dss.Solution.Converged()
    return dss


def answer(dss):
    names = dss.Circuit.AllNodeNames()
    volts = np.asarray(dss.Circuit.AllBusVolts()).view(complex)
    bases = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        bases[bus] = dss.Bus.kVBase() * 1e3
    return Answer(dict(zip(names, volts, strict=True)), bases, dss.Circuit.Losses()[0] / 1e3)


def errors(grid, v, expected):
    """The error of each node's phasor in per unit, by name. The nodes must be the same."""
    nodes, found = grid.nodes, {}
    for node in np.flatnonzero(~nodes.internal):
        bus, base = nodes.bus_id[node], nodes.base_kv[node] * 1e3
        name = f"{bus}.{nodes.phase[node]}"
        found[name] = abs(v[node] - expected.volts[name] / (expected.base_volts[bus] or base))
    assert found.keys() == expected.volts.keys(), found.keys() ^ expected.volts.keys()
    return found
