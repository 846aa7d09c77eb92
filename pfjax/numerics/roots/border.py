"""Sparse equations with a small dense border, whose unknowns may have bounds.

The border touches the inner equations only at its *ports*. It reads their unknowns and adds to
their residuals. Its own rows may have zero diagonals, so they get a pivoted dense solve, on the
inner equations as the ports see them.

A bounded unknown is complementary to its residual: at the lower bound the residual may be
positive, at the upper bound negative, and between them it is 0.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float, Int

from pfjax.numerics.roots.assembly import Elements
from pfjax.numerics.roots.equations import AbstractEquations, Held, Inverse
from pfjax.sparse.pattern import Vector

# On the border's diagonal. An unknown with no effect then runs to a bound, and not to NaN.
_REGULARISATION = 1e-12
# Changing many bounds at once is quick but can cycle. One at a time cannot (Murty's rule).
_BLOCK_PIVOTS, _MOST_PIVOTS = 3, 40
_SOLVES_AT_ONCE = 8

Dense = Float[Array, " entry"]  # the ports' unknowns, flattened, and then the border's own


class Border(eqx.Module):
    """Elements on the scalar nodes of a `Dense` vector."""

    groups: tuple[Elements, ...]
    ports: Int[Array, " port"]  # inner nodes, each once
    lower: Float[Array, " own"]
    upper: Float[Array, " own"]

    @jax.jit
    def values(self, y: Dense) -> Dense:
        """What is added at the ports, and then the border's residuals, whatever the bounds."""
        total = jnp.zeros_like(y)
        for group in self.groups:
            total = total.at[group.nodes].add(group.residuals(y[:, None])[..., 0])
        return total

    @jax.jit
    def jacobian(self, y: Dense) -> Float[Array, "entry entry"]:
        """The derivatives of `values`."""
        matrix = jnp.diag(jnp.where(self.is_own(y), _REGULARISATION, 0))
        for group in self.groups:
            blocks = group.jacobian(y[:, None]).reshape(*group.nodes.shape, -1)
            matrix = matrix.at[group.nodes[:, :, None], group.nodes[:, None, :]].add(blocks)
        return matrix

    def is_own(self, y: Dense) -> Array:
        """Which entries are the border's own unknowns."""
        return jnp.arange(len(y)) >= len(y) - len(self.lower)

    def own(self, y: Dense) -> Float[Array, " own"]:
        """Those entries."""
        return y[len(y) - len(self.lower) :]

    def sides(self, y: Dense, values: Dense) -> Int[Array, " own"]:
        """-1 for each unknown that its residual pushes against its lower bound, 1 for the upper."""
        wanted = self.own(y - values)
        return jnp.where(wanted <= self.lower, -1, wanted >= self.upper).astype(jnp.int8)

    def residual(self, y: Dense, values: Dense) -> Float[Array, " own"]:
        """The border's residuals, or the distance from a bound where one binds."""
        side = self.sides(y, values)
        return jnp.where(side == 0, self.own(values), self._gap(y, side))

    def nearness_to_switch(self, y: Dense) -> Float[Array, " own"]:
        """For each unknown, a quantity that rises through 0 where it meets or leaves a bound."""
        values = self.values(y)
        side, z = self.sides(y, values), self.own(y)
        beyond = jnp.maximum(z - self.upper, self.lower - z)
        nearness = jnp.where(side == 0, beyond, side * self.own(values))
        return jnp.where(self.lower < self.upper, nearness, -1)

    def step(self, y: Dense, values: Dense, response: Array, change: Array) -> tuple[Array, Array]:
        """Solve the linearised problem with its bounds, for what the ports add and the unknowns.

        Newton's step is subtracted. Without the border it would be `change` at the ports, and each
        unit more of residual there would add a column of `response` to it.
        """
        jacobian, z, ports = self.jacobian(y), self.own(y), len(change)
        matrix = reduced(jacobian, response)
        rhs = values.at[:ports].set(0) - jacobian[:, :ports] @ change
        movable = self.lower < self.upper

        def pivot(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            _, side, _, count = state
            target = rhs.at[ports:].set(jnp.where(side == 0, rhs[ports:], self._gap(y, side)))
            step = lu_solve(lu_factor(holding(matrix, side != 0)), target)
            moved, left = z - step[ports:], (rhs - matrix @ step)[ports:]
            beyond = jnp.where(moved < self.lower, -1, moved > self.upper)
            better = jnp.where(side == 0, beyond, jnp.where(side * left > 1e-13, 0, side))
            wrong = (better != side) & movable
            wrong &= (count < _BLOCK_PIVOTS) | (jnp.cumsum(wrong) == 1)
            return step, jnp.where(wrong, better, side).astype(jnp.int8), wrong.any(), count + 1

        on_bound = (z <= self.lower) | (z >= self.upper)
        side = jnp.where(on_bound | ~movable, self.sides(y, values), 0)
        first = rhs, side, jnp.array(True), jnp.int32(0)
        step = jax.lax.while_loop(lambda s: s[2] & (s[3] < _MOST_PIVOTS), pivot, first)[0]
        # An unknown that was sent to a bound must land on it exactly.
        moved = z - step[ports:]
        moved = jnp.where(moved < self.lower + 1e-14, self.lower, moved)
        return step[:ports], jnp.where(moved > self.upper - 1e-14, self.upper, moved)

    def _gap(self, y: Dense, side: Array) -> Array:
        return self.own(y) - jnp.where(side < 0, self.lower, self.upper)


def reduced(jacobian: Array, response: Array) -> Array:
    """The border's matrix with the inner equations eliminated.

    Its unknowns are the change of what the ports add, and then the border's own.
    """
    ports = len(response)
    by_added = -jacobian[:, :ports] @ response - jnp.eye(len(jacobian), ports)
    return jnp.concatenate([by_added, jacobian[:, ports:]], axis=1)


def holding(matrix: Array, bound: Array) -> Array:
    """`matrix`, with the identity's rows for those of the last unknowns that are at a bound."""
    bound = jnp.pad(bound, (len(matrix) - len(bound), 0))
    return jnp.where(bound[:, None], jnp.eye(len(matrix)), matrix)


class Coupling(NamedTuple):
    """An inverse of the inner equations, and how the ports respond to residuals added there."""

    inverse: Inverse
    response: Float[Array, "port_entry port_entry"]


class Bordered(AbstractEquations):
    """Inner equations and a border. Its own unknowns fill the last nodes, and none is held."""

    inner: AbstractEquations
    border: Border

    def split(self, x: Vector) -> tuple[Vector, Dense]:
        """The inner unknowns, and those that the border sees."""
        nodes = len(x) - len(self.border.lower) // x.shape[1]
        return x[:nodes], jnp.append(x[self.border.ports], x[nodes:])

    def joined(self, inner: Vector, own: Array) -> Vector:
        """All nodes, from the inner ones and the border's own entries."""
        return jnp.concatenate([inner, own.reshape(-1, inner.shape[1])])

    def spread(self, added: Array, like: Vector) -> Vector:
        """The inner residual that is due to these additions at the ports."""
        ports = self.border.ports
        added = added[: len(ports) * like.shape[1]].reshape(len(ports), like.shape[1])
        return self.inner.of_added(jnp.zeros_like(like).at[ports].add(added))

    def at_ports(self, change: Vector, held: Held) -> Array:
        """How the ports' unknowns move in a solution of the inner equations."""
        return jnp.where(held[self.border.ports], 0, change[self.border.ports]).ravel()

    def residual(self, x: Vector) -> Vector:
        inner, y = self.split(x)
        values = self.border.values(y)
        residual = self.inner.residual(inner) + self.spread(values, inner)
        return self.joined(residual, self.border.residual(y, values))

    def coupling(self, inverse: Inverse, inner: Vector, held: Held) -> Coupling:
        """The ports' response under this inverse, which may be an approximate one."""

        def respond(added: Array) -> Array:
            return self.at_ports(inverse(self.spread(added, inner)), held)

        size = len(self.border.ports) * inner.shape[1]
        units = jnp.eye(size + -size % _SOLVES_AT_ONCE, size)
        return Coupling(inverse, jax.lax.map(respond, units, batch_size=_SOLVES_AT_ONCE)[:size].T)

    def inverse(self, x: Vector, held: Held, *, reused: bool = False) -> Inverse:
        y, coupling = self.split(x)[1], self._exact_coupling(x, held)
        bound = self.border.sides(y, self.border.values(y)) != 0
        jacobian = holding(self.border.jacobian(y), bound)
        factors = lu_factor(reduced(jacobian, coupling.response))
        by_ports = jacobian[:, : len(coupling.response)]
        return _BorderedInverse(self, coupling.inverse, held, by_ports, factors)

    def newton_step(self, x: Vector, held: Held, residual: Vector) -> Vector:
        return self.step_with(self._exact_coupling(x, held), x, held, residual)

    def step_with(self, coupling: Coupling, x: Vector, held: Held, residual: Vector) -> Vector:
        """The next iterate under this coupling. It keeps within the bounds."""
        inner, y = self.split(x)
        held, residual = held[: len(inner)], residual[: len(inner)]
        residual = jnp.where(held, 0, residual)
        change = self.at_ports(coupling.inverse(residual), held)
        added, own = self.border.step(y, self.border.values(y), coupling.response, change)
        change = coupling.inverse(residual - self.spread(added, inner))
        return self.joined(jnp.where(held, inner, inner - change), own)

    def _exact_coupling(self, x: Vector, held: Held) -> Coupling:
        inner = self.split(x)[0]
        held = held[: len(inner)]
        return self.coupling(self.inner.inverse(inner, held, reused=True), inner, held)


class _BorderedInverse(eqx.Module):
    equations: Bordered
    inner: Inverse
    held: Held
    by_ports: Float[Array, "entry port_entry"]
    factors: tuple[Array, Array]

    def __call__(self, rhs: Vector, *, transposed: bool = False) -> Vector:
        equations, ports = self.equations, self.by_ports.shape[1]
        inner, y = equations.split(rhs)

        def spread(added: Array) -> Vector:
            return equations.spread(added, inner)

        def read(change: Vector) -> Array:
            return equations.at_ports(change, self.held)

        plain = self.inner(inner, transposed=transposed)
        if transposed:
            (added,) = jax.linear_transpose(spread, y[:ports])(plain)
            small = lu_solve(self.factors, y.at[:ports].set(-added), trans=1)
            (correction,) = jax.linear_transpose(read, inner)(small @ self.by_ports)
        else:
            small = lu_solve(self.factors, y.at[:ports].set(0) - self.by_ports @ read(plain))
            correction = spread(small)
        change = plain - self.inner(correction, transposed=transposed)
        return equations.joined(change, small[ports:])
