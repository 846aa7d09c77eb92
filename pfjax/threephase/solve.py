"""The three-phase power-flow function."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from pfjax.backend.compiling import jit, quick_jit
from pfjax.errors import CaseError
from pfjax.grid.origin import Topic
from pfjax.grid.study import study
from pfjax.numerics.batches.members import retried
from pfjax.numerics.roots.implicit import implicit_root
from pfjax.numerics.roots.newton import AbstractSolver, Newton, Root, find_root
from pfjax.numerics.tracing import as_operand, unfolded
from pfjax.sparse.pattern import Vector
from pfjax.threephase.compensation import compensate
from pfjax.threephase.layout import Layout, layout_of
from pfjax.threephase.limits import Binding
from pfjax.threephase.model import ThreePhaseGrid
from pfjax.threephase.network import Network, is_linear_but_for_loads, no_limit_binding
from pfjax.threephase.outputs import solution_of
from pfjax.threephase.power_newton import PowerNewton
from pfjax.threephase.regulation import Positions, next_positions
from pfjax.threephase.solution import Restart, ThreePhaseSolution

_MOST_ROUNDS = 200


@study(Topic.UNBALANCE | Topic.RATINGS)
def three_phase_power_flow(
    grid: ThreePhaseGrid,
    *,
    start: ThreePhaseSolution | ArrayLike | None = None,
    tol: ArrayLike = 1e-8,
    max_steps: ArrayLike = 25,
    solver: AbstractSolver | None = None,
    regulators: bool = True,
) -> ThreePhaseSolution:
    """Solve conductor by conductor. Works under `jit`, `vmap` and `grad`; divergence is a status.

    Args:
        grid: The network. The solution is differentiable by its value columns, to any order,
            with taps, capacitors and binding limits where they end up.
        start: A solution, or a complex voltage for each node. By default, those of `grid.nodes`.
            From a solution, and with no regulator acting, a batch of load scenarios on a feeder
            shares one factorisation.
        tol: The largest mismatch of current allowed, in per unit. At a node with a tiny
            impedance it is raised to the rounding error.
        max_steps: The most Newton steps after each move of the controls.
        solver: `Newton`, on the mismatch of current, or `PowerNewton`. The first is the default
            for a feeder, and the second for a grid with PV buses, machines or converters.
        regulators: Let step-voltage regulators and capacitor controls act, from the positions
            in `grid`. See `ThreePhaseGrid.with_positions`.
    """
    if not isinstance(grid, ThreePhaseGrid):
        raise TypeError(
            f"Expected a ThreePhaseGrid, not {type(grid).__name__}. Read a feeder with pfjax.load, "
            "or convert a Grid with pfjax.threephase.to_three_phase."
        )
    if not isinstance(solver, Newton | PowerNewton | None):
        raise TypeError(f"solver is {solver!r}. Give pfjax.Newton() or threephase.PowerNewton().")
    layout = layout_of(grid)
    regulated = regulators and bool(len(grid.regulators) + len(grid.capacitor_controls))
    settings = as_operand(tol, float), as_operand(max_steps, np.int32)
    return _solve(grid, layout, _read_start(grid, layout, start), *settings, solver, regulated)


def _read_start(grid: ThreePhaseGrid, layout: Layout, start: Any) -> Restart | Array | None:
    if start is None:
        return None
    if isinstance(start, ThreePhaseSolution):
        counts = len(layout.pattern.position), len(layout.loads.nodes)
        if [each.shape for each in start.restart] == [(count, 2) for count in counts]:
            return start.restart
        start = start.v
    if isinstance(start, str) or np.shape(start) != (len(grid.nodes),):
        raise CaseError(
            f"start must be one solution of this grid, or voltages for its {len(grid.nodes)} nodes."
        )
    return jnp.asarray(start, complex)


class _Round(NamedTuple):
    root: Root
    positions: Positions
    binding: Binding
    cold: Array  # there are no voltages yet, without which nothing can hold one
    number: Array
    moving: Array


@functools.partial(quick_jit, static_argnames="regulated")
def _solve(
    grid: ThreePhaseGrid,
    layout: Layout,
    start: Restart | Array | None,
    tol: Array,
    max_steps: Array,
    solver: AbstractSolver | None,
    regulated: bool,
) -> ThreePhaseSolution:
    grid, layout = unfolded((grid, layout))
    start = jax.lax.stop_gradient(unfolded(start))
    binding = no_limit_binding(grid)
    network = Network.of(grid, layout, binding)
    if isinstance(start, Restart):
        given = network.resumed(grid, start.unknowns)
    else:
        stored = grid.nodes.vm * jnp.exp(1j * grid.nodes.va)
        given = network.first_guess(grid, stored if start is None else start)
    linear = is_linear_but_for_loads(grid)
    settings = tol, max_steps, solver or (Newton() if linear else PowerNewton())

    def newton(network: Network, x: Vector) -> Root:
        return _newton(network, x, *settings)

    # Derivatives come from the equations at the end, so none pass through the search.
    fixed, x = jax.lax.stop_gradient((network, given))
    settled = jnp.array(True)
    if regulated or not linear:
        cold = (not linear) & jnp.all(network.held[: len(grid.nodes)] | (x[: len(grid.nodes)] == 0))
        first = _Round(_unsolved(x), Positions.of(grid), binding, cold, jnp.int32(0), settled)
        last = _settle(*jax.lax.stop_gradient((grid, first)), layout, fixed.fed, newton, regulated)
        if regulated:
            tap = Positions.of(grid).tap
            tap += jax.lax.stop_gradient(last.positions.tap - tap)
            grid = grid.with_positions(last.positions._replace(tap=tap))
        root, binding, settled = last.root, last.binding, ~last.moving
        network = Network.of(grid, layout, binding, network.fed)
    elif solver is None and isinstance(start, Restart) and len(layout.loads.nodes):
        root = compensate(fixed, x, start.scheduled, tol)
        root = retried(
            root, ~root.converged, lambda operands: _newton(*operands), (fixed, x, *settings)
        )
    else:
        root = newton(fixed, x)
    root = implicit_root(network, given, network.held, root)
    return solution_of(grid, network, root, binding, settled)


@jit
def _newton(
    network: Network, x: Vector, tol: Array, max_steps: Array, solver: AbstractSolver
) -> Root:
    tolerance = jnp.maximum(tol, network.rounding)[:, None]
    return find_root(
        network, x, network.held, tolerance=tolerance, max_steps=max_steps, solver=solver
    )


def _unsolved(x: Vector) -> Root:
    return Root(x, jnp.zeros_like(x), jnp.int32(0), jnp.array(True))


def _controls_off(grid: ThreePhaseGrid, off: Array) -> ThreePhaseGrid:
    for name in Binding._fields:
        if len(rows := getattr(grid, name)):
            running = rows.in_service & (~off | getattr(rows, "slack", False))
            grid = grid.with_columns(name, in_service=running)
    return grid


def _settle(
    grid: ThreePhaseGrid, first: _Round, layout: Layout, fed: Array, newton: Any, regulated: bool
) -> _Round:
    """Solve and move the controls in turn. Limits settle before any tap or capacitor moves."""

    def differ(before: Any, after: Any) -> Array:
        changes = jax.tree.map(lambda a, b: jnp.any(a != b), before, after)
        return jnp.any(jnp.array(jax.tree.leaves(changes)))

    def advance(state: _Round) -> _Round:
        moved = grid.with_positions(state.positions) if regulated else grid
        network = Network.of(_controls_off(moved, state.cold), layout, state.binding, fed)
        root = newton(network, network.resumed(moved, state.root.x))
        binding, positions = network.next_binding(root.x), state.positions
        if regulated:
            waits = state.cold | differ(binding, state.binding)
            wanted = next_positions(moved, network, root.x)
            positions = jax.tree.map(functools.partial(jnp.where, waits), positions, wanted)
        before = state.positions, state.binding
        moving = root.converged & differ((positions, binding), before)
        after = jax.tree.map(functools.partial(jnp.where, moving), (positions, binding), before)
        root = root._replace(steps=state.root.steps + root.steps)
        moving |= state.cold
        return _Round(root, after[0], after[1], jnp.array(False), state.number + 1, moving)

    return jax.lax.while_loop(lambda s: s.moving & (s.number < _MOST_ROUNDS), advance, first)
