"""The power balance of a grid at given voltages, in NumPy, so that no solver is compiled."""

import jax
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def mismatch(grid, v=None):
    """Power left over at each bus in MVA, at the stored voltages unless `v` is given.

    Buses that ties join share their sum.
    """
    grid = jax.device_get(grid)
    buses, lines, loads, units = grid.buses, grid.branches, grid.loads, grid.generators
    v = buses.vm * np.exp(1j * buses.va) if v is None else v
    live = (buses.kind != 4) & np.isfinite(v)
    v = np.where(live, v, 0)
    start, end = lines.from_bus, lines.to_bus
    closed = lines.closed & live[start] & live[end]
    series = np.where(lines.tie, 0, 1 / np.where(lines.tie, 1, lines.r + 1j * lines.x))
    inner, half = v[start] / (lines.tap * np.exp(1j * lines.shift)), (lines.g + 1j * lines.b) / 2
    at_start = inner * np.conj(series * (inner - v[end]) + half * inner)
    at_end = v[end] * np.conj(series * (v[end] - inner) + half * v[end])
    vm = np.abs(v)
    at_start += vm[start] ** 2 * (lines.g_from - 1j * lines.b_from)
    at_end += vm[end] ** 2 * (lines.g_to - 1j * lines.b_to)

    def drawn(power, current, impedance):
        return power * (1 + current * (vm[loads.bus] - 1) + impedance * (vm[loads.bus] ** 2 - 1))

    demand = drawn(loads.p, loads.p_current, loads.p_impedance)
    demand = demand + 1j * drawn(loads.q, loads.q_current, loads.q_impedance)
    shunts = grid.shunts
    left = np.zeros(len(v), complex)
    for bus, power in (
        (units.bus, units.in_service * (units.p + 1j * units.q)),
        (loads.bus, -demand * loads.in_service),
        (shunts.bus, -(vm[shunts.bus] ** 2) * (shunts.g - 1j * shunts.b) * shunts.in_service),
        (start, -at_start * closed),
        (end, -at_end * closed),
    ):
        np.add.at(left, bus, power)
    tied = closed & lines.tie
    ties = coo_array((np.ones(tied.sum()), (start[tied], end[tied])), (len(v), len(v)))
    node = connected_components(ties, directed=False)[1]
    total = np.zeros(len(v), complex)
    np.add.at(total, node, left * live)
    return total[node] * grid.base_mva
