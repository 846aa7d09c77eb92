"""A slack that many buses share, on the factors of the ordinary power flow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pfjax.numerics.roots.bounded import Bounded
from pfjax.numerics.roots.equations import AbstractEquations, Held, Inverse
from pfjax.sparse.pattern import Vector


class SharedSlack(AbstractEquations):
    """Equations in which each bus takes the share `weight` of its island's imbalance.

    The active residual at a reference bus becomes the whole island's imbalance. Islands do not
    touch, so one more solve corrects the inverse for all of them at once.
    """

    inner: AbstractEquations
    weight: Float[Array, " bus"]  # sums to 1 over each island
    reference: Int[Array, " bus"]  # a dead bus is its own

    def residual(self, x: Vector) -> Vector:
        residual = self.inner.residual(x)
        power = residual[: len(self.weight), 0]
        total = self._island_sum(power)
        shared = jnp.where(self._is_reference, total, power - self.weight * total)
        return self._with_power(residual, shared)

    def inverse(self, x: Vector, held: Held, *, reused: bool = False) -> Inverse:
        return self._around(self.inner.inverse(x, held, reused=True))

    def newton_step(self, x: Vector, held: Held, residual: Vector) -> Vector:
        if isinstance(self.inner, Bounded):
            return self.inner.newton_step(x, held, residual, self._around)
        return super().newton_step(x, held, residual)

    def _around(self, inner: Inverse) -> Inverse:
        return jax.tree_util.Partial(SharedSlack._solve, self, inner)

    def _solve(self, inner: Inverse, rhs: Vector, *, transposed: bool = False) -> Vector:
        # Sherman-Morrison: the reference's column -e becomes -weight.
        buses, spread = len(self.weight), self.weight - self._is_reference
        blank = jnp.zeros_like(rhs)
        if transposed:
            plain = inner(rhs, transposed=True)
            response = inner(self._with_power(blank, self._is_reference), transposed=True)
            dots = [self._island_sum(spread * z[:buses, 0]) for z in (plain, response)]
        else:
            plain = inner(self._unshare(rhs))
            response = inner(self._with_power(blank, spread))
            dots = [z[self.reference, 0] for z in (plain, response)]
        # A device's node belongs to no island by number, so it gets a solve of its own.
        scale = dots[0] / (1 - dots[1])
        column = self._is_reference if transposed else spread
        z = plain + inner(self._with_power(blank, column * scale), transposed=transposed)
        return jax.linear_transpose(self._unshare, rhs)(z)[0] if transposed else z

    def _unshare(self, residual: Vector) -> Vector:
        """The inverse of what `residual` does to the inner one."""
        shared = residual[: len(self.weight), 0]
        total = shared[self.reference]
        others = jnp.where(self._is_reference, 0, shared + self.weight * total)
        power = jnp.where(self._is_reference, total - self._island_sum(others), others)
        return self._with_power(residual, power)

    def _island_sum(self, values: Array) -> Array:
        return jnp.zeros_like(values).at[self.reference].add(values)[self.reference]

    @property
    def _is_reference(self) -> Array:
        return self.reference == jnp.arange(len(self.reference))

    @staticmethod
    def _with_power(vector: Vector, power: Array) -> Vector:
        return vector.at[: len(power), 0].set(power.astype(float))
