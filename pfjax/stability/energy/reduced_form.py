"""The network Kron-reduced to the machines' internal nodes. It needs impedance loads."""

from typing import Self

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from pfjax.numerics.roots.equations import AbstractEquations, Held, Inverse
from pfjax.sparse.pattern import Vector
from pfjax.stability.energy.machines import Angles, Machines
from pfjax.stability.energy.network import AbstractNetwork, Anchor, Problem
from pfjax.stability.energy.sparse_form import SparseNetwork


class ReducedNetwork(AbstractNetwork):
    """A dense admittance matrix among the machines."""

    machines: Machines
    full: SparseNetwork
    admittance: Complex[Array, "machine machine"]

    @classmethod
    def of(cls, full: SparseNetwork) -> Self:
        """The reduction, at one sparse substitution a machine."""
        machines = full.machines

        def currents(emf: Array) -> Array:
            return machines.admittance * (emf - full.driven(emf)[0][machines.bus])

        unit = jnp.eye(len(machines.bus), dtype=complex)
        return cls(machines, full, jax.vmap(currents, out_axes=1)(unit))

    def voltages(self, angle: Angles) -> tuple[Complex[Array, " bus"], Bool[Array, ""]]:
        return self.full.voltages(angle)

    def power(self, angle: Angles) -> tuple[Float[Array, " machine"], Bool[Array, ""]]:
        emf = self.machines.phasor(angle)
        power = (emf * jnp.conj(self.admittance @ emf)).real
        return power, jnp.isfinite(power.sum())

    def stiffness(self, angle: Angles) -> Float[Array, "machine machine"]:
        mutual = self._exchanged(angle).imag
        return mutual - jnp.diag(mutual.sum(axis=1))

    def work(self, start: Angles, end: Angles, divisions: int | None) -> Array:
        """With no `divisions`, the closed form. It holds with phase shifters, and has no 0/0."""
        if divisions is not None:
            return super().work(start, end, divisions)
        move = end - start
        averaged = jnp.sinc((move[:, None] - move) / (2 * np.pi))
        return move @ (self._exchanged(start + move / 2).real * averaged).sum(axis=1)

    def problem(self, angle: Angles, anchor: Anchor, polar: bool) -> Problem:
        start = jnp.append(angle, (self.machines.pm - self.power(angle)[0]).sum())
        held = jnp.append(anchor.frozen | ~self.machines.running, False)
        return Problem(
            _Balance(self, anchor),
            jax.lax.stop_gradient(start)[:, None],
            held[:, None],
            1e-10 + self.full.rounding.max(),
        )

    def _exchanged(self, angle: Angles) -> Complex[Array, "machine machine"]:
        emf = self.machines.phasor(angle)
        return emf[:, None] * jnp.conj(self.admittance * emf)


class _Balance(AbstractEquations):
    network: ReducedNetwork
    anchor: Anchor

    def residual(self, x: Vector) -> Vector:
        return self._rows(x[:, 0], self.network.power(x[:-1, 0])[0])[:, None]

    def inverse(self, x: Vector, held: Held, *, reused: bool = False) -> Inverse:
        # The rows are linear in the unknowns and the powers, so the stiffness is all that varies.
        unit, stiffness = jnp.eye(len(x)), self.network.stiffness(x[:-1, 0])
        linear = jax.linearize(self._rows, x[:, 0], x[:-1, 0])[1]
        jacobian = jax.vmap(linear, 1, 1)(unit, jnp.pad(stiffness, ((0, 0), (0, 1))))
        factors = jax.scipy.linalg.lu_factor(jnp.where(held.T, -unit, jacobian))
        return jax.tree_util.Partial(_substitute, factors)

    def _rows(self, x: Array, power: Array) -> Array:
        own, shared = self.anchor.rows(self.network.machines, x[:-1], power, x[-1])
        return jnp.append(own, shared.sum())


def _substitute(factors: tuple[Array, Array], rhs: Vector, *, transposed: bool = False) -> Vector:
    return jax.scipy.linalg.lu_solve(factors, rhs, trans=int(transposed))
