"""The AC optimal power flow in plain NumPy: a check of feasibility, and a peer for small grids."""

from types import SimpleNamespace

import jax
import numpy as np
import scipy.optimize


def flows(grid, point):
    """The complex power into each end of every branch. Those of ties are taken from `point`."""
    lines, v = grid.branches, point.vm * np.exp(1j * point.va)
    f, t = lines.from_bus, lines.to_bus
    tap, shift = lines.tap.copy(), lines.shift.copy()
    tap[grid.tap_regulators.branch] = point.regulated_tap
    shift[grid.shift_regulators.branch] = point.regulated_shift
    inner = v[f] / (tap * np.exp(1j * shift))
    series = (inner - v[t]) / np.where(lines.tie, 1, lines.r + 1j * lines.x)
    half = 0.5 * (lines.g + 1j * lines.b)
    s_from = inner * np.conj(series + half * inner)
    s_from += abs(v[f]) ** 2 * (lines.g_from - 1j * lines.b_from)
    s_to = v[t] * np.conj(half * v[t] - series) + abs(v[t]) ** 2 * (lines.g_to - 1j * lines.b_to)
    through = point.p_from + 1j * point.q_from
    closed = lines.closed & point.energised[f] & point.energised[t]
    return closed * np.where(lines.tie, [through, -through], [s_from, s_to]), closed


def conditions(grid, point):
    """What must be 0, and what must not be negative, apart from the variables' own bounds."""
    lines, loads, shunts, vm = grid.branches, grid.loads, grid.shunts, point.vm
    (power, closed), f, t = flows(grid, point), lines.from_bus, lines.to_bus
    b = shunts.b.copy()
    b[grid.shunt_regulators.shunt] = point.regulated_b

    def drawn(nominal, current, impedance):
        at = vm[loads.bus]
        return loads.in_service * nominal * (1 + current * (at - 1) + impedance * (at**2 - 1))

    balance = np.zeros(len(vm), complex)
    for bus, leaving in [
        (f, power[0]),
        (t, power[1]),
        (loads.bus, drawn(loads.p, loads.p_current, loads.p_impedance)),
        (loads.bus, 1j * drawn(loads.q, loads.q_current, loads.q_impedance)),
        (shunts.bus, shunts.in_service * vm[shunts.bus] ** 2 * (shunts.g - 1j * b)),
        (grid.generators.bus, -(point.generator_p + 1j * point.generator_q)),
    ]:
        np.add.at(balance, bus, leaving)
    balance, angle, tied = balance[point.energised], point.va[f] - point.va[t], closed & lines.tie
    margins = [*(lines.rating - abs(power)), lines.angle_max - angle, angle - lines.angle_min]
    margins = np.array(margins)[:, closed]
    zeros = np.r_[balance.real, balance.imag, angle[tied], (vm[f] - vm[t])[tied]]
    return zeros, margins[~np.isinf(margins)]


def bounds(grid, energised):
    """The least and the most of each variable, by its name in a solution."""
    buses, units, branches = grid.buses, grid.generators, grid.branches
    taps, shifts, shunts = grid.tap_regulators, grid.shift_regulators, grid.shunt_regulators
    running, free = units.in_service & energised[units.bus], np.array([[-np.inf], [np.inf]])
    through_ties = np.where(branches.tie & branches.closed, free, 0)
    return {
        "va": np.where(energised & (buses.kind != 3), free, buses.va * energised),
        "vm": np.where(energised, [buses.vm_min, buses.vm_max], 0),
        "generator_p": np.where(running, [units.p_min, units.p_max], 0),
        "generator_q": np.where(running, [units.q_min, units.q_max], 0),
        "regulated_tap": np.where(
            taps.in_service, [taps.tap_min, taps.tap_max], branches.tap[taps.branch]
        ),
        "regulated_shift": np.where(
            shifts.in_service, [shifts.shift_min, shifts.shift_max], branches.shift[shifts.branch]
        ),
        "regulated_b": np.where(
            shunts.in_service, [shunts.b_min, shunts.b_max], grid.shunts.b[shunts.shunt]
        ),
        "p_from": through_ties,
        "q_from": through_ties,
    }


def largest_violation(grid, solution):
    """In per unit, of any equation or limit."""
    grid, solution = jax.tree.map(np.asarray, (grid, solution))
    zeros, margins = conditions(grid, solution)
    violations = [abs(zeros), -margins]
    for name, (least, most) in bounds(grid, solution.energised).items():
        if name not in ("va", "p_from", "q_from"):  # any bus may be the reference
            violations += [least - getattr(solution, name), getattr(solution, name) - most]
    return np.concatenate(violations).max()


def minimise(grid, energised, cost, *, zeros=lambda _: [], margins=lambda _: [], helpers=0):
    """The optimum by SciPy's SLSQP. A point also has some free `helpers`, and its `flows`."""
    grid = jax.tree.map(np.asarray, grid)
    ranges = bounds(grid, energised) | {"helpers": np.tile([[-np.inf], [np.inf]], helpers)}
    least, most = np.hstack(list(ranges.values()))
    ends, free = np.cumsum([each.shape[1] for each in ranges.values()]), least < most
    start = 0.5 * (np.clip(-2, least, most) + np.clip(2, least, most))

    def point(z):
        x = start.copy()
        x[free] = z
        named = SimpleNamespace(
            energised=energised, **dict(zip(ranges, np.split(x, ends[:-1]), strict=True))
        )
        named.flows = flows(grid, named)[0]
        return named

    def joined(side, extra):
        return lambda z: np.r_[conditions(grid, at := point(z))[side], extra(at)]

    scale = abs(cost(point(start[free]))) + 1
    found = scipy.optimize.minimize(
        lambda z: cost(point(z)) / scale,
        start[free],
        method="SLSQP",
        bounds=np.c_[least, most][free],
        constraints=[
            {"type": "eq", "fun": joined(0, zeros)},
            {"type": "ineq", "fun": joined(1, margins)},
        ],
        options={"ftol": 1e-11, "maxiter": 300},
    )
    assert found.success, found.message
    return found.fun * scale, point(found.x)
