"""Sparse equations with further elements, whose own unknowns may have bounds.

The elements touch the inner equations only at their *ports*. They read those nodes' unknowns and
add to their residuals.

A bounded unknown is complementary to its residual: at the lower bound the residual may be
positive, at the upper bound negative, and between them it is 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pfjax.numerics.roots.assembly import Elements
from pfjax.numerics.roots.embedding import Embedding
from pfjax.numerics.roots.equations import AbstractEquations, Held, Inverse
from pfjax.sparse.pattern import Blocks, Vector

# Changing many bounds at once is quick but can cycle. One at a time cannot (Murty's rule), so that
# takes over after so many pivots that have left no fewer bounds wrong (Júdice and Pires).
_BLOCK_PIVOTS, _MOST_PIVOTS = 3, 60
# That holds for monotone problems, which a blocked converter's is not. So a search that has not
# ended by now begins again with no bound binding, which is how elements normally run.
_RESTART = 20

Entries = Float[Array, " entry"]  # the ports' unknowns, flattened, and then the elements' own
Around = Callable[[Inverse], Inverse]


class BoundedElements(eqx.Module):
    """Elements whose nodes are single entries of a vector."""

    groups: tuple[Elements, ...]
    ports: Int[Array, " port"]  # inner nodes, each once
    lower: Float[Array, " own"]
    upper: Float[Array, " own"]

    @jax.jit
    def values(self, y: Entries) -> Entries:
        """What is added at the ports, and then the elements' residuals, whatever the bounds."""
        total = jnp.zeros_like(y)
        for group in self.groups:
            total = total.at[group.nodes].add(group.residuals(y[:, None])[..., 0])
        return total

    @jax.jit
    def linearised(self, y: Entries) -> tuple[Entries, list[Float[Array, "element entry entry"]]]:
        """`values`, and the derivatives of each group's elements."""
        total, derivatives = jnp.zeros_like(y), []
        for group in self.groups:

            def twice(local: Array, parameters: Any, group: Elements = group) -> Any:
                return (group.local(local[:, None], parameters)[:, 0],) * 2

            both = jax.vmap(jax.jacfwd(twice, has_aux=True))(y[group.nodes], group.parameters)
            derivatives.append(both[0])
            total = total.at[group.nodes].add(both[1])
        return total, derivatives

    def own(self, y: Entries) -> Float[Array, " own"]:
        """The entries that are the elements' own unknowns."""
        return y[len(y) - len(self.lower) :]

    def sides(self, y: Entries, values: Entries) -> Int[Array, " own"]:
        """-1 for each unknown that its residual pushes against its lower bound, 1 for the upper."""
        wanted = self.own(y - values)
        return jnp.where(wanted <= self.lower, -1, wanted >= self.upper).astype(jnp.int8)

    def residual(self, y: Entries, values: Entries) -> Float[Array, " own"]:
        """The elements' residuals, or the distance from a bound where one binds."""
        side = self.sides(y, values)
        return jnp.where(side == 0, self.own(values), self.own(y) - self.bound(side))

    def nearness_to_switch(self, y: Entries) -> Float[Array, " own"]:
        """For each unknown, a quantity that rises through 0 where it meets or leaves a bound."""
        values = self.values(y)
        side, z = self.sides(y, values), self.own(y)
        beyond = jnp.maximum(z - self.upper, self.lower - z)
        nearness = jnp.where(side == 0, beyond, side * self.own(values))
        return jnp.where(self.lower < self.upper, nearness, -1)

    def bound(self, side: Array) -> Float[Array, " own"]:
        """Each unknown's bound on this side."""
        return jnp.where(side < 0, self.lower, self.upper)


class _Pivot(NamedTuple):
    x: Vector
    side: Array
    wrong: Array  # how many sides
    fewest: Array
    setbacks: Array
    pivots: Array


class Bounded(AbstractEquations):
    """Inner equations and such elements, whose unknowns fill the last nodes and are never held."""

    inner: Any  # equations that have an `assembly()`
    elements: BoundedElements
    embedding: Embedding

    def split(self, x: Vector) -> tuple[Vector, Entries]:
        """The inner unknowns, and those that the elements see."""
        nodes = len(x) - len(self.elements.lower) // 2
        return x[:nodes], jnp.append(x[self.elements.ports], x[nodes:])

    def residual(self, x: Vector) -> Vector:
        (inner, y), elements = self.split(x), self.elements
        values, ports = elements.values(y), elements.ports
        added = values[: 2 * len(ports)].reshape(-1, 2)
        own = elements.residual(y, values).reshape(-1, 2)
        return jnp.concatenate([self.inner.residual(inner).at[ports].add(added), own])

    def inverse(self, x: Vector, held: Held, *, reused: bool = False) -> Inverse:
        inner, y = self.split(x)
        (values, derivatives), held = self.elements.linearised(y), held[: len(inner)]
        blocks, bound = self.inner.assembly().jacobian(inner, held), self.elements.sides(y, values)
        return self.embedding.inverse(blocks, self.embedding.padded(derivatives), held, bound != 0)

    def newton_step(
        self, x: Vector, held: Held, residual: Vector, around: Around | None = None
    ) -> Vector:
        """Equations that wrap these give their own `residual`, and their inverse `around` ours."""
        inner = self.split(x)[0]
        blocks = self.inner.assembly().jacobian(inner, held[: len(inner)])
        return self.step_with(blocks, x, held, residual, around)

    def step_with(
        self, blocks: Blocks, x: Vector, held: Held, residual: Vector, around: Around | None = None
    ) -> Vector:
        """Solve the linearised problem with its bounds. `blocks` stand for the inner Jacobian."""
        (inner, y), elements, embedding = self.split(x), self.elements, self.embedding
        values, derivatives = elements.linearised(y)
        derivatives, z, own = embedding.padded(derivatives), elements.own(y), elements.own(values)
        held, lower, upper = held[: len(inner)], elements.lower, elements.upper
        residual = jnp.where(held, 0, residual[: len(inner)])
        many, zero = jnp.int32(len(z) + 1), jnp.int32(0)

        def pivot(last: _Pivot) -> _Pivot:
            side, bound = last.side, elements.bound(last.side)
            inverse = embedding.inverse(blocks, derivatives, held, side != 0)
            rhs = jnp.concatenate([residual, jnp.where(side == 0, own, z - bound).reshape(-1, 2)])
            step = (around(inverse) if around else inverse)(rhs)
            change, step = jnp.where(held, 0, step[: len(inner)]), step[len(inner) :].ravel()
            moved = jnp.where(side == 0, z - step, bound)
            left = own - embedding.own_change(derivatives, change, step)
            beyond = jnp.where(moved < lower, -1, moved > upper)
            better = jnp.where(side == 0, beyond, jnp.where(side * left > 1e-13, 0, side))
            wrong = (better != side) & (lower < upper)
            number = wrong.sum(dtype=jnp.int32)
            setbacks = jnp.where(number < last.fewest, 0, last.setbacks + 1)
            wrong &= (setbacks < _BLOCK_PIVOTS) | (jnp.arange(len(z)) == wrong.argmax())
            x = jnp.concatenate([inner - change, jnp.clip(moved, lower, upper).reshape(-1, 2)])
            side, count = jnp.where(wrong, better, side).astype(jnp.int8), last.pivots + 1
            side = jnp.where((count == _RESTART) & (lower < upper), 0, side)
            fewest = jnp.where(count == _RESTART, many, jnp.minimum(number, last.fewest))
            return _Pivot(x, side, number, fewest, setbacks, count)

        side = jnp.where((z <= lower) | (z >= upper), elements.sides(y, values), 0)
        return jax.lax.while_loop(
            lambda last: (last.wrong > 0) & (last.pivots < _MOST_PIVOTS),
            pivot,
            _Pivot(x, side, many, many, zero, zero),
        ).x
