"""Where the sustained fault crosses the ridge of potential energy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from pfjax.backend.compiling import filter_jit
from pfjax.numerics.roots.crossing import find_crossing, implicit_crossing
from pfjax.stability.energy.fault_case import Disturbance
from pfjax.stability.energy.machines import Angles
from pfjax.stability.energy.network import unless
from pfjax.stability.energy.results import EnergyStatus, Equilibrium

_NEAR = 0.5  # rad. So close to the SEP, a change of sign is no ridge.
_STEP = 0.01  # seconds


class ExitPoint(NamedTuple):
    """The exit point, or where its search ended."""

    time: Float[Array, ""]
    angle: Angles
    status: Int[Array, ""]


def _outward_force(case: Disturbance, sep: Angles, time: Array) -> Array:
    (angle, _), solved = case.fault_on.at(time)
    force = case.network.accelerating(angle) @ (angle - sep) + unless(solved)
    return jnp.where(case.machines.span(angle - sep) < _NEAR, -1, force)


@filter_jit
def exit_point(case: Disturbance, sep: Equilibrium) -> ExitPoint:
    """The first time at which f·(θ - θs) turns positive, with the cleared network's f."""
    force = Partial(_outward_force, case, sep.angle)
    crossing = find_crossing(force, 0.0, _STEP, 0.0, case.longest_s * sep.converged)
    time = implicit_crossing(force, crossing)
    kinds = EnergyStatus.NO_EXIT.value, EnergyStatus.FOUND.value
    status = jnp.select(
        [crossing.negative, crossing.found | crossing.positive],
        kinds,
        EnergyStatus.NO_NETWORK_SOLUTION.value,
    )
    return ExitPoint(time, case.fault_on.at(time)[0][0], jnp.maximum(sep.status, status))
