"""Generators' cost curves as terms of a program."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.errors import CaseError
from pfjax.grid.elements import Costs
from pfjax.grid.model import Grid
from pfjax.numerics.program import ProgramBuilder, Terms


def cost_curves(grid: Grid, width: int) -> list[Costs]:
    """The active costs, and then the reactive ones if there are any and they play a part."""
    return [costs for costs in (grid.costs, grid.reactive_costs)[:width] if costs is not None]


def check(grid: Grid, *, reactive: bool) -> None:
    """Refuse missing costs, and a piecewise-linear curve whose slope falls, unless it is traced."""
    if grid.costs is None:
        raise CaseError(
            f"{grid.origin.name} has no generator costs. Add a gencost table or "
            "grid.replace(costs=pfjax.Costs(...)), or minimise losses instead."
        )
    for costs in cost_curves(grid, 1 + reactive):
        given = costs.point_output, costs.point_cost, grid.generators.in_service
        if not costs.points.any() or any(isinstance(each, jax.core.Tracer) for each in given):
            continue
        outputs, prices, in_service = map(np.asarray, given)
        for unit in np.flatnonzero(costs.points * in_service):
            if not _is_convex(outputs[unit, : costs.points[unit]], prices[unit]):
                raise CaseError(
                    f"The piecewise-linear cost of generator {unit + 1} is not convex. "
                    "Give two or more points of rising output, with slopes that never fall."
                )


def _is_convex(outputs: np.ndarray, prices: np.ndarray) -> bool:
    if len(outputs) < 2 or (np.diff(outputs) <= 0).any():
        return False
    slopes = np.diff(prices[: len(outputs)]) / np.diff(outputs)
    # Published curves are rounded, which bends a straight one a little.
    return bool((np.diff(slopes) >= -1e-3 * np.abs(slopes).max()).all())


def generation_cost(grid: Grid, output: Float[Array, "generator b"], running: Array) -> Array:
    """The cost of these outputs in $/h, or NaN if the grid has no costs."""
    if grid.costs is None:
        return jnp.array(jnp.nan)
    curves = cost_curves(grid, output.shape[1])
    total = jax.vmap(polynomial_cost)(output, polynomials(curves, running)).sum()
    for axis, costs in enumerate(curves):
        if len(rows := np.flatnonzero(costs.points > 1)):
            total += _Lines.of(costs, rows, running).highest(output[rows, axis]).sum()
    return total


def polynomials(curves: list[Costs], running: Array) -> list[Float[Array, "generator power"]]:
    """Each curve's coefficients: 0 for a unit that is off or has a piecewise-linear cost."""
    return [jnp.where((running & (c.points == 0))[:, None], c.coefficients, 0) for c in curves]


def polynomial_cost(output: Float[Array, " b"], coefficients: list[Array]) -> Array:
    """The cost of one unit's (P, Q), from its row of `polynomials`."""
    total = jnp.zeros(())
    for power, curve in zip(output, coefficients, strict=False):
        total += jnp.polyval(curve[::-1], power)
    return total


def add_piecewise_costs(
    builder: ProgramBuilder, curves: list[Costs], unit: np.ndarray, running: Array, start: Array
) -> None:
    """Give each piecewise-linear curve a variable that lies above all its segments' lines."""
    for axis, costs in enumerate(curves):
        if not len(rows := np.flatnonzero(costs.points > 1)):
            continue
        lines = _Lines.of(costs, rows, running)
        # The variable is the cost over the steepest slope, which makes it a power.
        scale = jax.lax.stop_gradient(jnp.abs(lines.slope).max(axis=1, keepdims=True))
        scale = jnp.where(scale > 0, scale, 1)
        free = running[rows, None] & (np.arange(builder.width) == 0)
        own = builder.add_nodes(
            len(rows),
            start=jnp.where(free, lines.highest(start[rows, axis])[:, None] / scale + 1, 0),
            lower=jnp.where(free, -jnp.inf, 0),
            upper=jnp.where(free, jnp.inf, 0),
        )
        builder.add_elements(
            _epigraph,
            np.column_stack([unit[rows], own]),
            (lines.slope / scale, scale[:, 0], np.eye(builder.width)[np.full(len(rows), axis)]),
            upper=jnp.where(lines.used, -lines.intercept / scale, jnp.inf),
        )


class _Lines(NamedTuple):
    """The segments of some piecewise-linear curves, extended without end."""

    used: Bool[Array, "curve segment"]
    slope: Float[Array, "curve segment"]
    intercept: Float[Array, "curve segment"]

    @classmethod
    def of(cls, costs: Costs, rows: np.ndarray, running: Array) -> Self:
        outputs, prices = costs.point_output[rows], costs.point_cost[rows]
        used = running[rows, None] & (np.arange(1, outputs.shape[1]) < costs.points[rows, None])
        slope = jnp.where(used, jnp.diff(prices) / jnp.where(used, jnp.diff(outputs), 1), 0)
        return cls(used, slope, prices[:, :-1] - slope * outputs[:, :-1])

    def highest(self, output: Float[Array, " curve"]) -> Float[Array, " curve"]:
        values = jnp.where(self.used, self.intercept + self.slope * output[:, None], -jnp.inf)
        return jnp.where(self.used[:, 0], values.max(axis=1), 0)


def _epigraph(x: Array, curve: tuple[Array, Array, Array]) -> Terms:
    slope, scale, axis = curve
    return Terms(cost=scale * x[1, 0], limits=slope * jnp.sum(axis * x[0]) - x[1, 0])
