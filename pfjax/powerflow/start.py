"""Where a search starts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pfjax.powerflow.problem import Problem


def aligned(problem: Problem, va: Array, vm: Array) -> tuple[Array, Array]:
    """These voltages, turned to agree with each island's slack angle, and with no holes.

    A bus that was dead or unsolved where they come from takes its stored voltage, or 1 pu.
    """
    buses, reference = problem.grid.buses, problem.reference
    usable = (vm > 0) & jnp.isfinite(vm) & jnp.isfinite(va)
    vm = jnp.where(usable, vm, jnp.where(buses.vm > 0, buses.vm, 1))
    va = jnp.where(usable, va, buses.va)
    va = jnp.where(problem.holds_angle, buses.va, va + (buses.va - va)[reference])
    return jax.lax.stop_gradient((va, vm))
