"""Generators and dispatchable loads as elements of a program."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pfjax.grid.model import Grid
from pfjax.market import costs
from pfjax.market.options import Objective
from pfjax.market.start import Guess, middle
from pfjax.numerics.program import ProgramBuilder, Terms


def add_units(
    builder: ProgramBuilder,
    grid: Grid,
    objective: Objective,
    references: Int[Array, " bus"],
    running: Bool[Array, " generator"],
    guess: Guess,
    schedule: Float[Array, " generator"] | None,
) -> np.ndarray:
    """Add a node for each unit's (P, Q). The buses must be the first nodes.

    A unit's first sum is its P, which is held at `schedule` if there is one. Its second is how
    far a dispatchable load is from its power factor.
    """
    units, width = grid.generators, builder.width
    lower = jnp.stack([units.p_min, units.q_min], axis=-1)
    upper = jnp.stack([units.p_max, units.q_max], axis=-1)
    start = middle(lower, upper, jnp.stack([units.p, units.q], axis=-1))
    start = start if guess.outputs is None else guess.outputs
    if objective is Objective.LOSSES:
        held = (references[units.bus] != units.bus)[:, None] & np.array([True, False])
        lower, upper = (jnp.where(held, units.p[:, None], side) for side in (lower, upper))

    # A dispatchable load keeps the power factor of its limits, which then bound Q through P.
    q_limit = jnp.where(units.q_min == 0, units.q_max, units.q_min)
    tied = (units.p_min < 0) & (units.p_max == 0) & (units.q_min * units.q_max == 0)
    tied &= running & (q_limit != 0) & jnp.isfinite(q_limit + units.p_min)
    ratio = jnp.where(tied, q_limit, 0) / jnp.where(tied, units.p_min, 1)
    lower = lower.at[:, 1].set(jnp.where(tied, -jnp.inf, units.q_min))
    upper = upper.at[:, 1].set(jnp.where(tied, jnp.inf, units.q_max))

    enforced = jnp.stack([running & (schedule is not None), tied], axis=-1)[:, :width]
    target = 0 if schedule is None else schedule[:, None] * (np.arange(width) == 0)
    start, lower, upper = (
        jnp.where(running[:, None], each[:, :width], 0) for each in (start, lower, upper)
    )
    unit = builder.add_nodes(
        len(units),
        start=start,
        lower=lower,
        upper=upper,
        sum_lower=jnp.where(enforced, target, -jnp.inf),
        sum_upper=jnp.where(enforced, target, jnp.inf),
    )
    curves = costs.cost_curves(grid, width) if objective is Objective.COST else []
    parameters = costs.polynomials(curves, running), ratio
    builder.add_elements(_unit, np.column_stack([unit, units.bus]), parameters)
    costs.add_piecewise_costs(builder, curves, unit, running, start)
    return unit


def _unit(x: Array, unit: tuple[list[Array], Array]) -> Terms:
    (coefficients, ratio), output = unit, x[0]
    own = jnp.concatenate([output[:1], output[1:] - ratio * output[:1]])
    return Terms(costs.polynomial_cost(output, coefficients), jnp.stack([own, -output]))
