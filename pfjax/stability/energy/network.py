"""A network as its classical machines see it, in either of two forms."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from pfjax.numerics.roots.equations import AbstractEquations, Held
from pfjax.sparse.pattern import Vector
from pfjax.stability.energy.machines import Angles, Machines


class Anchor(NamedTuple):
    """What removes the freedom to turn all angles together. One entry a machine."""

    frozen: Array  # the one whose angle is given
    rate: Array  # or else 1/h, in an implicit step along dθ/dt = f

    def rows(self, machines: Machines, angle: Array, power: Array, surplus: Array) -> Array:
        """Each machine's equation of equal acceleration, and its term in that of `surplus`.

        `surplus` is Σ(Pm - PG). It takes the frozen machine's equation, so no pivot is zero.
        """
        balance = power - machines.pm + machines.weight * surplus
        return jnp.stack([balance, self.frozen * balance]) + self.rate * angle


class Problem(NamedTuple):
    """Equations of equilibrium at a start. The first column ends in the angles and the surplus."""

    equations: AbstractEquations
    start: Vector
    held: Held
    tolerance: Array


class AbstractNetwork(eqx.Module):
    """One topology, with its loads and the machines' impedances."""

    machines: eqx.AbstractVar[Machines]

    @abc.abstractmethod
    def voltages(self, angle: Angles) -> tuple[Complex[Array, " bus"], Bool[Array, ""]]:
        """The bus voltages, and whether they were found. They are finite in any case."""

    @abc.abstractmethod
    def power(self, angle: Angles) -> tuple[Float[Array, " machine"], Bool[Array, ""]]:
        """The electrical powers PG, likewise."""

    @abc.abstractmethod
    def problem(self, angle: Angles, anchor: Anchor, polar: bool) -> Problem:
        """The equations of equilibrium, started from the network's solution at these angles.

        `polar` asks for the thesis's form of the buses' equations, if there are any.
        """

    def stiffness(self, angle: Angles) -> Float[Array, "machine machine"]:
        """∂PG/∂θ."""
        return jax.jacfwd(lambda angle: self.power(angle)[0])(angle)

    def accelerating(self, angle: Angles) -> Float[Array, " machine"]:
        """f, or NaN where the network has no solution."""
        power, solved = self.power(angle)
        return self.machines.accelerating(power) + unless(solved)

    def work(self, start: Angles, end: Angles, divisions: int | None) -> Array:
        """∫PG·dθ along the straight line, by trapezoids. NaN unless all its points are solved."""
        assert divisions is not None
        points = start + jnp.linspace(0, 1, divisions + 1)[:, None] * (end - start)
        power, solved = jax.vmap(self.power)(points)
        return jnp.trapezoid(power @ (end - start), dx=1 / divisions) + unless(solved.all())

    def equilibrium_problem(self, angle: Angles, *, polar: bool) -> Problem:
        """f = 0, with the heaviest machine's angle frozen."""
        inertia = self.machines.inertia
        frozen = jnp.arange(len(inertia)) == inertia.argmax()
        return self.problem(angle, Anchor(frozen, jnp.zeros_like(inertia)), polar)

    def relaxation(self, angle: Angles, rate: Array) -> Callable[[Array], Angles]:
        """The inverse of `rate` - ∂f/∂θ, for vectors that sum to zero."""
        anchor = Anchor(jnp.zeros(len(angle), bool), jnp.full(len(angle), rate))
        equations, x, held, _ = self.problem(angle, anchor, False)
        inverse, rows = equations.inverse(x, held, reused=True), self._angle_rows()
        return lambda rhs: self.angles(inverse(jnp.zeros_like(x).at[rows, 0].set(rhs)))

    def angles(self, x: Vector) -> Angles:
        """The machines' angles among a problem's unknowns."""
        return jnp.where(self.machines.running, x[self._angle_rows(), 0], 0)

    def _angle_rows(self) -> slice:
        return slice(-1 - len(self.machines.bus), -1)


def unless(solved: Array) -> Array:
    """0 or NaN. Added to a result, it marks a failure and leaves the derivatives finite."""
    return jnp.where(solved, 0, jnp.nan)
