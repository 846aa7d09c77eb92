"""A grid's network and schedule as PYPOWER's arrays, with buses numbered from 0."""

import jax
import numpy as np
from pypower.api import ppoption, runpf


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


def pypower_flow(grid):
    """PYPOWER's complex voltages, the rows of its units and branches in MW, and its success."""
    options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11, PF_MAX_IT=30)
    case = pypower_case(grid)
    case["gen"][:, 3:5] = grid.base_mva * np.c_[grid.generators.q_max, grid.generators.q_min].clip(
        -99, 99
    )
    result, success = runpf(case, options)
    v = result["bus"][:, 7] * np.exp(1j * np.radians(result["bus"][:, 8]))
    return v, result["gen"], result["branch"], success


def imbalance(grid, solution):
    """The largest gap in Kirchhoff's law among a solution's own outputs, flows and voltages."""
    s, loads, lines = jax.tree.map(np.asarray, solution), grid.loads, grid.branches
    total, vm = np.zeros(len(s.vm), complex), s.vm[loads.bus]
    np.add.at(total, grid.generators.bus, s.generator_p + 1j * s.generator_q)
    np.add.at(total, lines.from_bus, -s.p_from - 1j * s.q_from)
    np.add.at(total, lines.to_bus, -s.p_to - 1j * s.q_to)
    for unit, power, current, impedance in (
        (1, loads.p, loads.p_current, loads.p_impedance),
        (1j, loads.q, loads.q_current, loads.q_impedance),
    ):
        power, current, impedance = map(np.asarray, (power, current, impedance))
        drawn = power * (1 + current * (vm - 1) + impedance * (vm**2 - 1))
        np.add.at(total, loads.bus, -unit * drawn * np.asarray(loads.in_service))
    shunts, b = grid.shunts, np.array(grid.shunts.b)
    b[grid.shunt_regulators.shunt] = s.regulated_b
    np.add.at(total, shunts.bus, -(np.asarray(shunts.g) - 1j * b) * s.vm[shunts.bus] ** 2)
    return np.abs(total[s.energised]).max()
