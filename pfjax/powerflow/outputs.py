"""From a root to the full solution, with its derivatives."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pfjax.grid.elements import BusKind
from pfjax.grid.model import Grid
from pfjax.grid.results import Naming
from pfjax.numerics.implicit import finite, implicit_root
from pfjax.powerflow.flows import Flows, branch_flows, end_powers
from pfjax.powerflow.laws import load_power
from pfjax.powerflow.problem import Problem
from pfjax.powerflow.regulation import settings_of
from pfjax.powerflow.search import Found
from pfjax.powerflow.solution import (
    LOWEST_PLAUSIBLE_VM,
    History,
    PowerFlowSolution,
    PowerFlowStatus,
)
from pfjax.sparse.pattern import Vector


def status_of(problem: Problem, found: Found | None = None) -> Array:
    """The `PowerFlowStatus` of a search, or of any solve that succeeds."""
    islanded = jnp.any((problem.reference < 0) & (problem.grid.buses.kind != BusKind.ISOLATED))
    status = jnp.where(islanded, PowerFlowStatus.ISLANDED, PowerFlowStatus.CONVERGED)
    if found is not None:
        implausible = found.lowest_vm < LOWEST_PLAUSIBLE_VM
        status = jnp.where(implausible, PowerFlowStatus.LOW_VOLTAGE, status)
        status = jnp.where(found.converged, status, PowerFlowStatus.DIVERGED)
        status = jnp.where(found.settled, status, PowerFlowStatus.UNSETTLED)
    return status.astype(jnp.int32)


def solution_of(problem: Problem, found: Found) -> PowerFlowSolution:
    """Everything that follows from a search. XLA drops whatever the caller does not use."""
    grid, modes, units, buses = problem.grid, found.modes, problem.units, len(problem.reference)
    held = problem.held(modes)
    if problem.regulation and modes.regulators:
        held = problem.regulation.freeing(held, modes.regulators.active)
    flat = problem.point(jnp.zeros(buses), jnp.ones(buses))
    given = problem.hold(found.root.x if problem.regulation else flat, modes)
    root = implicit_root(problem.equations(modes), given, held, found.root)
    va, vm = root.x[:buses, 0], root.x[:buses, 1]

    def if_solved(values: Array) -> Array:
        return jnp.where(found.converged, values, jnp.nan)

    # Sums with a failed member's NaN would spoil the gradient of a parameter that it shares.
    safe = root._replace(x=finite(root.x), residual=finite(root.residual))
    imbalance = safe.residual[:buses, 0]
    q = units.q + units.q_offset + units.q_share * problem.reactive_power(safe, modes)[units.target]
    side = jnp.zeros(buses, jnp.int8) if modes.side is None else modes.side
    mismatch = jnp.where(held, 0, jax.lax.stop_gradient(root.residual))[:buses]
    largest = jnp.maximum(jnp.abs(mismatch[:, 0]), jnp.abs(mismatch[:, 1]))
    settings = _settings(problem, root.x)
    return PowerFlowSolution(
        vm=vm,
        va=va,
        energised=problem.reference >= 0,
        generator_p=if_solved(generator_p(problem, imbalance)),
        generator_q=if_solved(jnp.where(units.running, q, 0)),
        at_q_limit=side[units.target] * (units.regulating & found.converged),
        **_flows(problem, va, vm, safe.x, found.converged)._asdict(),
        regulated_tap=settings[0],
        regulated_shift=settings[1],
        regulated_b=settings[2],
        losses=if_solved(_losses(problem, safe.x, imbalance)),
        **lost_power(grid, problem.reference),
        status=status_of(problem, found),
        iterations=found.steps,
        mismatch=largest.max(),
        worst_bus=largest.argmax(),
        history=None if found.history is None else _history(found.history, held[:buses]),
        _naming=Naming.of(grid),
    )


def generator_p(problem: Problem, imbalance: Array) -> Array:
    """Each unit's output, given the further power that each bus holding an angle must supply."""
    units = problem.units
    if problem.slack_shares is None:
        takes_slack = units.first_on_bus(len(imbalance)) & problem.holds_angle[units.bus]
        extra = jnp.where(takes_slack, imbalance[units.bus], 0)
    else:
        extra = problem.slack_shares * imbalance[problem.reference[units.bus]]
    return jnp.where(units.running, units.p + extra, 0)


def lost_power(grid: Grid, reference: Array) -> dict[str, Array]:
    """The active load and generation in service on buses that have no source."""
    lost = (reference < 0) & (grid.buses.kind != BusKind.ISOLATED)
    return {
        name: jnp.sum(rows.p, where=rows.in_service & lost[rows.bus])
        for name, rows in (("lost_load", grid.loads), ("lost_generation", grid.generators))
    }


def _losses(problem: Problem, x: Vector, imbalance: Array) -> Array:
    """What the buses send into the branches. Unlike a sum of flows, its gradient is cheap."""
    balance = problem.balance
    drawn = jax.vmap(load_power)(x[balance.layout.load_bus], jax.tree.map(finite, balance.loads))
    shunts = balance.shunts[:, 0] * x[: len(imbalance), 1] ** 2
    return jnp.sum(imbalance + balance.generation[:, 0] - shunts) - jnp.sum(drawn[:, 0, 0])


def _settings(problem: Problem, x: Vector) -> list[Array]:
    """The regulators' taps, shifts and susceptances."""
    given = settings_of(problem.grid)
    if not problem.regulation:
        return given
    return jnp.split(problem.regulation.settings(x), [len(given[0]), len(given[0]) + len(given[1])])


def _flows(problem: Problem, va: Array, vm: Array, x: Vector, converged: Array) -> Flows:
    branches, layout = problem.balance.branches, problem.layout
    closed, inverse_rating = branches.closed, 1 / branches.rating
    if layout.is_plain:
        admittances = problem.balance.admittances
        return branch_flows(va, vm, layout.branch_ends, admittances, closed, inverse_rating)
    if problem.regulation:
        grid, (tap, shift, _) = problem.grid, _settings(problem, x)
        branches = branches.replace(
            tap=branches.tap.at[grid.tap_regulators.branch].set(jnp.where(converged, tap, 1)),
            shift=branches.shift.at[grid.shift_regulators.branch].set(shift),
        )
    power = end_powers(*x[: len(va)].T, layout.branch_ends, branches.admittances(), closed)
    if layout.ties is not None:
        power += layout.ties.flows(x, closed)
    flows = Flows.of(power, inverse_rating)
    return jax.tree.map(lambda values: jnp.where(converged, values, jnp.nan), flows)


def _history(history: Array, held: Array) -> History:
    x, residual = history[:, :, : len(held)]
    mismatch = jnp.where(held, 0 * residual, -residual)
    return History(x[..., 1], x[..., 0], mismatch[..., 0], mismatch[..., 1])
