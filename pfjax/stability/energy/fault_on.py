"""The machines' motion while a fault lasts. A state is (angles, speeds) about their centre."""

import abc
import math
from typing import Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.dynamics.blocks import reciprocal
from pfjax.stability.energy.network import AbstractNetwork

State = Float[Array, "2 machine"]

_STEP = 0.005  # seconds
# How far each stage goes along the slope of the stage before, and its weight.
_HEUN = np.array([[0, 1 / 2], [1, 1 / 2]])
_RUNGE_KUTTA = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])


class AbstractFaultOn(eqx.Module):
    """The state as a differentiable function of the clearing time."""

    @abc.abstractmethod
    def at(self, time: Array) -> tuple[State, Bool[Array, ""]]:
        """The state, and whether the network had a solution all the way to it."""


class Sustained(AbstractFaultOn):
    """One accurate run of the sustained fault, interpolated."""

    states: Float[Array, "time 2 machine"]
    slopes: Float[Array, "time 2 machine"]
    solved: Bool[Array, " time"]

    @classmethod
    def of(cls, network: AbstractNetwork, longest: float) -> Self:
        """The run up to `longest` seconds."""
        return cls(*_integrate(network, _RUNGE_KUTTA, _STEP, math.ceil(longest / _STEP) + 2)[1])

    def at(self, time: Array) -> tuple[State, Bool[Array, ""]]:
        row = jnp.clip(jnp.floor(time / _STEP).astype(int), 0, len(self.solved) - 2)
        (y0, y1), (k0, k1) = (
            jax.lax.dynamic_slice_in_dim(each, row, 2) for each in (self.states, self.slopes)
        )
        cubic = diffrax.ThirdOrderHermitePolynomialInterpolation(
            t0=0, t1=1, y0=y0, y1=y1, k0=k0 * _STEP, k1=k1 * _STEP
        )
        share = time / _STEP - row
        return cubic.evaluate(share), self.solved[row] & (time >= 0) & (share < 1.01)


class HeunSteps(AbstractFaultOn):
    """Equal steps of Heun's method up to each time. One step is constant acceleration."""

    network: AbstractNetwork
    steps: int = eqx.field(static=True)

    def at(self, time: Array) -> tuple[State, Bool[Array, ""]]:
        return _integrate(self.network, _HEUN, time / self.steps, self.steps)[0]


def _integrate(
    network: AbstractNetwork, stages: np.ndarray, step: Array | float, steps: int
) -> tuple[tuple[State, Array], tuple[Array, Array, Array]]:
    # Plain scans differentiate in both modes, as the implicit derivative of a clearing time needs.
    machines = network.machines
    mobility = reciprocal(machines.inertia)

    def advance(carry: tuple[State, Array], _: None) -> tuple[tuple[State, Array], tuple]:
        state, solved = carry

        def stage(slope: State, reach: Array) -> tuple[State, tuple[State, Array]]:
            angle, speed = state + reach * step * slope
            power, solved = network.power(angle)
            slope = jnp.stack([speed, machines.accelerating(power) * mobility])
            return slope, (slope, solved)

        slopes, each = jax.lax.scan(stage, jnp.zeros_like(state), jnp.array(stages[:, 0]))[1]
        solved &= each.all()
        following = state + step * (stages[:, 1, None, None] * slopes).sum(axis=0)
        return (following, solved), (state, slopes[0], solved)

    rest = jnp.stack([machines.angle, jnp.zeros_like(machines.angle)])
    return jax.lax.scan(advance, (rest, jnp.array(True)), length=steps)
