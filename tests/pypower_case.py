"""A grid's network and schedule as PYPOWER's arrays, with buses numbered from 0."""

import numpy as np


def pypower_case(grid):
    size, base = len(grid.buses), grid.base_mva
    loads, shunts, units, lines = grid.loads, grid.shunts, grid.generators, grid.branches
    bus = np.zeros((size, 13))
    bus[:, [0, 1, 7, 8]] = np.c_[
        np.arange(size), grid.buses.kind, grid.buses.vm, np.degrees(grid.buses.va)
    ]
    for column, (rows, values) in enumerate(
        [(loads, loads.p), (loads, loads.q), (shunts, shunts.g), (shunts, shunts.b)], start=2
    ):
        bus[:, column] = base * np.bincount(rows.bus, values * rows.in_service, size)
    gen = np.zeros((len(units), 21))
    gen[:, [0, 1, 2, 5, 7]] = np.c_[
        units.bus, base * units.p, base * units.q, units.vm_set, units.in_service
    ]
    branch = np.zeros((len(lines), 13))
    branch[:, :5] = np.c_[lines.from_bus, lines.to_bus, lines.r, lines.x, lines.b]
    branch[:, 8:11] = np.c_[lines.tap, np.degrees(lines.shift), lines.closed]
    return {"version": "2", "baseMVA": base, "bus": bus, "gen": gen, "branch": branch}
