"""Finding a solution and the modes of its controls. Nothing here has derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pfjax.numerics.newton import AbstractSolver, Newton, Root, find_root
from pfjax.powerflow.problem import Modes, Problem
from pfjax.powerflow.reactive_limits import MOST_ROUNDS, switch
from pfjax.sparse import native
from pfjax.sparse.pattern import Vector


class Found(NamedTuple):
    """The end of a search. If it failed, the voltages are NaN and the residual is the least."""

    va: Float[Array, " bus"]
    vm: Float[Array, " bus"]
    devices: Float[Array, "device 2"]
    residual: Vector
    steps: Array
    converged: Bool[Array, ""]
    settled: Bool[Array, ""]  # the controls stopped moving
    lowest_vm: Float[Array, ""]
    modes: Modes
    history: Array | None

    @property
    def root(self) -> Root:
        """The same, as the numerics see it."""
        x = jnp.stack([self.va, self.vm], axis=-1)
        x = jnp.concatenate([x, self.devices]) if len(self.devices) else x
        return Root(x, self.residual, self.steps, self.converged, self.history)


@functools.partial(jax.jit, static_argnames="history")
def search(
    problem: Problem,
    start: tuple[Array, Array],
    modes: Modes,
    tol: Array,
    max_steps: Array,
    solver: AbstractSolver,
    history: int = 0,
) -> Found:
    """Solve from these angles and magnitudes, with the fused kernel if the problem is plain."""
    problem, start, tol = jax.lax.stop_gradient((problem, start, tol))
    portable = functools.partial(_rounds, problem, start, modes, tol, max_steps, solver, history)
    is_plain = problem.layout.is_plain and problem.slack_shares is None
    if not is_plain or history or not isinstance(solver, Newton) or solver.refresh > 1:
        return portable()
    return native.on_cpu(lambda: _fused(problem, start, modes, tol, max_steps), portable)


def _fused(
    problem: Problem, start: tuple[Array, Array], modes: Modes, tol: Array, max_steps: Array
) -> Found:
    buses, array = len(problem.reference), jax.ShapeDtypeStruct
    limits = jnp.zeros((0, 2)) if problem.limits is None else problem.limits
    va, vm, residual, side, steps, converged, lowest_vm = native.call(
        "power_flow",
        [
            array((buses,), float),
            array((buses,), float),
            array((buses, 2), float),
            array((len(limits),), jnp.int8),
            array((), jnp.int32),
            array((), bool),
            array((), float),
        ],
        *problem.balance.kernel_arrays(),
        problem.balance.generation,
        *start,
        problem.vm_set,
        problem.held(Modes()),
        limits,
        jnp.zeros(0, jnp.int8) if modes.side is None else modes.side,
        tol,
        max_steps,
    )
    modes = Modes(None if modes.side is None else side)
    nothing, settled = jnp.zeros((0, 2)), jnp.array(True)
    return Found(va, vm, nothing, residual, steps, converged, settled, lowest_vm, modes, None)


class _Round(NamedTuple):
    root: Root
    modes: Modes  # that `root` was solved in, if it is the last
    x: Vector  # where the next round starts
    settled: Array
    count: Array
    switches: Array  # rounds in which a limit switched


def _rounds(
    problem: Problem,
    start: tuple[Array, Array],
    modes: Modes,
    tol: Array,
    max_steps: Array,
    solver: AbstractSolver,
    history: int,
) -> Found:
    """Solve, let the controls act, and solve again until they rest."""
    buses, tolerance = len(problem.reference), problem.tolerance(tol)

    def solve(x: Vector, modes: Modes) -> Root:
        return find_root(
            problem.equations(modes),
            problem.hold(x, modes),
            problem.held(modes),
            tolerance=tolerance,
            max_steps=max_steps,
            solver=solver,
            history=history,
        )

    def next_round(last: _Round) -> _Round:
        modes, root = last.modes, solve(last.x, last.modes)
        x, (side, regulators), at_rest, switched = root.x, modes, True, jnp.array(False)
        if side is not None and problem.limits is not None:
            q, error = problem.reactive_power(root, modes), root.x[:buses, 1] - problem.vm_set
            side = switch(side, q, error, problem.limits, last.switches)
            switched = jnp.any(side != modes.side)
        if problem.regulation and regulators:
            x, regulators, at_rest = problem.regulation.adjust(
                problem.equations(modes),
                root,
                problem.held(modes),
                regulators,
                problem.holding_voltage(modes),
                jnp.maximum(tol, 1e-12),
            )
        root = root._replace(steps=root.steps + last.root.steps)
        settled = at_rest & ~switched
        modes = Modes(side, regulators)
        return _Round(root, modes, x, settled, last.count + 1, last.switches + switched)

    def unfinished(last: _Round) -> Array:
        return last.root.converged & ~last.settled & (last.count <= MOST_ROUNDS)

    x, settled = problem.point(*start), jnp.array(True)
    if not jax.tree.leaves(modes):
        root = solve(x, modes)
    else:
        zero, log = jnp.int32(0), jnp.zeros((2, history, *x.shape)) if history else None
        first = _Round(Root(x, x, zero, settled, log), modes, x, ~settled, zero, zero)
        root, modes, _, settled, *_ = jax.lax.while_loop(unfinished, next_round, first)
        settled |= ~root.converged
    converged = root.converged & settled
    va, vm = root.x[:buses].T
    # Newton may pass through a negative magnitude, which is the same phasor half a turn on.
    turned = jnp.mod(jnp.where(vm < 0, va, va + jnp.pi), 2 * jnp.pi) - jnp.pi
    va = jnp.where(problem.holds_angle | ((vm > 0) & (jnp.abs(va) <= jnp.pi)), va, turned)
    lowest_vm = jnp.min(jnp.abs(vm), where=problem.reference >= 0, initial=jnp.inf)
    va, vm, devices = (jnp.where(converged, v, jnp.nan) for v in (va, abs(vm), root.x[buses:]))
    return Found(
        va,
        vm,
        devices,
        root.residual,
        root.steps,
        converged,
        settled,
        lowest_vm,
        modes,
        root.history,
    )
