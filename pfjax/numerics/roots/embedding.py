"""Elements' own unknowns as nodes of a sparse matrix, although they may have no pivots.

An element that holds a terminal's unknown has a singular block of its own, and the LDU pivots only
inside a node. So each element's rows and unknowns are first combined as if it stood behind a small
impedance, where that block can be inverted. Its terminals then see a Norton equivalent, and its own
nodes, eliminated after them, have nearly the identity for pivots and take the impedance out again.
That is a change of variables and no approximation.
"""

from collections.abc import Mapping, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pfjax.numerics.roots.assembly import as_blocks, block_places
from pfjax.numerics.roots.equations import Held, Inverse
from pfjax.sparse.pattern import Blocks, Factors, Pattern, Vector, analyse_blocks, device_indices
from pfjax.sparse.portable_ldu import block_inverse, block_product

# It costs four digits. It is no round number, so that no impedance in a user's data cancels it.
_IMPEDANCE = 2**-12.5
# On the own diagonal. An unknown with no effect then runs to a bound, and not to NaN.
_REGULARISATION = 1e-12

Derivatives = Float[Array, "element entry entry"]  # its terminals' entries, and then its own


class Embedding(eqx.Module):
    """Where elements are in the matrix of some inner equations, all padded to one shape.

    The nodes are the inner ones, one for each unknown that elements share, and each element's own.
    The vector of added unknowns has the elements' own first, and the shared ones last.
    """

    pattern: Pattern
    terminals: Int[Array, "element terminal"]
    own: Int[Array, "element unknown"]  # in the vector of added unknowns; padding is beyond it
    source: Int[Array, "element entry entry"]  # among the groups' derivatives, likewise

    @classmethod
    def of(
        cls,
        inner: tuple[np.ndarray, np.ndarray],
        nodes: np.ndarray,
        own: np.ndarray,
        entries: Sequence[tuple[int, np.ndarray]],
        after: Mapping[int, Sequence[int]],
    ) -> Self:
        """Analyse the blocks at the places `inner`, with elements on these nodes.

        `entries` has each group's count of elements, and where a padded element has their entries.
        """
        size, width, first = nodes.max() + 1, 2 * nodes.shape[1], 0
        total, sources = sum(count * len(used) ** 2 for count, used in entries), []
        for count, used in entries:
            sources.append(np.full((count, width, width), total))
            numbers = np.arange(count * len(used) ** 2).reshape(count, len(used), len(used))
            sources[-1][:, used[:, None], used] = first + numbers
            first += numbers.size
        shared = np.arange(inner[0].max() + 1, size - own.size // 2)
        places = zip(inner, block_places([nodes], 0), strict=True)
        rows, columns = (np.concatenate([first, shared, last]) for first, last in places)
        pattern = Pattern.of(rows, columns, analyse_blocks(rows, columns, size, after))
        terminals = nodes[:, : -own.shape[1] // 2]
        return cls(pattern, *device_indices((terminals, own, np.concatenate(sources))))

    def padded(self, derivatives: Sequence[Array]) -> Derivatives:
        """The derivatives of all groups in one array."""
        return jnp.concatenate([*map(jnp.ravel, derivatives), jnp.zeros(1)])[self.source]

    def own_change(self, derivatives: Derivatives, change: Vector, added: Array) -> Array:
        """How the elements' own residuals follow a change of the inner and the added unknowns."""
        vector, own = self.spread(change, added)
        local = jnp.hstack([self.at_terminals(vector), own])
        own = _times(derivatives[:, -own.shape[1] :], local)
        return (_REGULARISATION * added).at[self.own].add(own, mode="drop")

    def inverse(
        self, inner: Blocks, derivatives: Derivatives, held: Held, bound: Bool[Array, " added"]
    ) -> Inverse:
        """Factor the whole matrix, with the identity's row for each unknown that is `bound`."""
        ends, eye = 2 * self.terminals.shape[1], jnp.eye(self.own.shape[1])
        held_columns = self.at_terminals(self.spread(held, jnp.zeros_like(bound))[0])
        by_terminals = jnp.where(held_columns[:, None], 0, derivatives[:, :, :ends])
        fixed = bound.at[self.own].get(mode="fill", fill_value=True)[:, :, None]
        a, b = by_terminals[:, :ends], derivatives[:, :ends, ends:]
        c = jnp.where(fixed, 0, by_terminals[:, ends:])
        d = jnp.where(fixed, eye, derivatives[:, ends:, ends:] + _REGULARISATION * eye)
        # The mutual part serves an element that acts at one terminal and holds another.
        fall = _IMPEDANCE * (b + b.sum(axis=1, keepdims=True) / 2)
        scaling = block_inverse(d - block_product(c, fall))
        gain = block_product(scaling, c)
        loop = block_product(gain, fall)
        local = jnp.block(
            [[a - block_product(b, gain), b], [-block_product(loop, gain), eye + loop]]
        )
        free = self.spread(jnp.zeros_like(held), ~bound)[0][len(held) :]
        diagonal = jnp.where(free, _REGULARISATION, 1)
        nodes = local.shape[1] // 2
        local = as_blocks(local.reshape(-1, nodes, 2, nodes, 2))
        blocks = jnp.concatenate([inner, diagonal[:, :, None] * jnp.eye(2), local])
        return _Inverse(self, self.pattern.factor(blocks), scaling, gain, len(held))

    def spread(self, inner: Array, added: Array) -> tuple[Array, Array]:
        """The values at the inner and shared nodes, and each element's own."""
        shared = len(self.pattern.position) - len(inner) - self.own.size // 2
        shared_nodes = jnp.pad(added[len(added) - shared :, None], ((0, 0), (0, 1)))
        own = added.at[self.own].get(mode="fill", fill_value=0)
        return jnp.concatenate([inner, shared_nodes]), own

    def at_terminals(self, vector: Array) -> Array:
        """Each element's entries of a vector over the inner and shared nodes."""
        return vector[self.terminals].reshape(len(self.terminals), -1)


class _Inverse(eqx.Module):
    embedding: Embedding
    factors: Factors
    scaling: Float[Array, "element unknown unknown"]  # of its own rows
    gain: Float[Array, "element unknown terminal_entry"]  # how its unknowns follow its terminals
    inner: int = eqx.field(static=True)

    def __call__(self, rhs: Vector, *, transposed: bool = False) -> Vector:
        embedding, added = self.embedding, rhs[self.inner :].ravel()
        vector, own = embedding.spread(rhs[: self.inner], added)
        if transposed:
            pulled = _times(self.gain.mT, own).reshape(len(own), -1, 2)
            vector = vector.at[embedding.terminals].subtract(pulled)
        else:
            own = _times(self.scaling, own)
        solved = jnp.concatenate([vector, own.reshape(-1, 2)])
        solved = embedding.pattern.substitute(self.factors, solved, transposed=transposed)
        vector, own = solved[: len(vector)], solved[len(vector) :].reshape(own.shape)
        if transposed:
            own = _times(self.scaling.mT, own)
        else:
            own -= _times(self.gain, embedding.at_terminals(vector))
        shared = vector[self.inner :, 0]
        added = jnp.pad(shared, (len(added) - len(shared), 0))
        added = added.at[embedding.own].set(own, mode="drop")
        return jnp.concatenate([vector[: self.inner], added.reshape(-1, 2)])


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None, :]).sum(axis=-1)
