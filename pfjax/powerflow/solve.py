"""The power-flow function."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from pfjax.grid.model import Grid
from pfjax.numerics.newton import AbstractSolver, Newton
from pfjax.powerflow.layout import Layout, layout_of
from pfjax.powerflow.outputs import solution_of
from pfjax.powerflow.problem import Problem
from pfjax.powerflow.search import search
from pfjax.powerflow.solution import PowerFlowSolution
from pfjax.powerflow.start import aligned


def power_flow(grid, *, start=None, tol=1e-8, max_steps=25, q_limits=False):
    start = (
        (grid.buses.va, grid.buses.vm, None)
        if start is None
        else (start.va, start.vm, start.at_q_limit)
    )
    return _solve(grid, layout_of(grid), start, tol, max_steps, q_limits)


@functools.partial(jax.jit, static_argnames="q_limits")
def _solve(grid, layout, start, tol, max_steps, q_limits):
    grid, layout, start = jax.tree.map(jax.lax.optimization_barrier, (grid, layout, start))
    problem = Problem.of(grid, layout, q_limits=q_limits)
    side = (
        None
        if start[2] is None
        else jnp.zeros(len(grid.buses), jnp.int8).at[layout.unit_target].add(start[2]).clip(-1, 1)
    )
    found = search(
        problem,
        aligned(problem, *start[:2]),
        problem.initial_modes(side),
        jnp.float64(tol),
        jnp.int32(max_steps),
        Newton(),
    )
    return solution_of(problem, found)
