"""A few bounded elements on a linear model of their ports, with one matrix for a whole batch.

Each member corrects that matrix by Broyden's updates, which costs far less than a factorisation.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.numerics.batches.members import in_any_member
from pfjax.numerics.roots.bounded import BoundedElements, Entries

_UPDATES, _MOST_STEPS, _SWEEPS = 12, 12, 3
_REDUCTION = 1e-2  # of the error in one solve; the linear model is no better


class Search(NamedTuple):
    """One member's unknowns, and what it has learnt."""

    y: Entries  # what the ports add, and then the elements' own unknowns
    reactions: Float[Array, " own"]  # of the bounds whose state differs from the matrix's
    left: Float[Array, "update entry"]  # the inverse is corrected by I + leftᵀ · right
    right: Float[Array, "update entry"]
    updates: Array


# The search, its last uncorrected step, the size of step to stop at, and how many were taken.
_State = tuple[Search, Array, Array, Array]


class Chord(eqx.Module):
    """The elements' matrix at one point, with the bounds that bind there, inverted."""

    response: Float[Array, "port_entry port_entry"]
    inverse: Float[Array, "entry entry"]
    side: Array
    # How a step moves each free unknown, and the residual of each one that is at a bound.
    watched: Float[Array, "own entry"]

    @classmethod
    def at(cls, elements: BoundedElements, y: Entries, response: Array) -> Self:
        """The chord through a solution."""
        (values, derivatives), ports, eye = elements.linearised(y), len(response), jnp.eye(len(y))
        matrix = 1e-12 * eye  # for an unknown that has no effect
        for group, each in zip(elements.groups, derivatives, strict=True):
            matrix = matrix.at[group.nodes[:, :, None], group.nodes[:, None, :]].add(each)
        # The first unknowns become what the ports add, which eliminates the inner equations.
        matrix = matrix.at[:, :ports].set(-matrix[:, :ports] @ response - eye[:, :ports])
        side = elements.sides(y, values)
        bound = jnp.pad(side != 0, (ports, 0))[:, None]
        inverse = jnp.linalg.inv(jnp.where(bound, eye, matrix))
        return cls(response, inverse, side, jnp.where(bound, matrix, eye)[ports:])

    @staticmethod
    def search_from(added: Array, own: Array) -> Search:
        """A search that has learnt nothing yet."""
        y = jnp.append(added, own)
        blank = jnp.zeros((_UPDATES, len(y)))
        return Search(y, jnp.zeros_like(own), blank, blank, jnp.int32(0))

    def solve(
        self, elements: BoundedElements, search: Search, at_ports: Array, known: Entries, tol: Array
    ) -> Search:
        """Go on until the steps are as small as the model's error, or `tol`. Infinity takes none.

        `at_ports` are the ports' unknowns when they add what `search` has now, and `known` are the
        elements' values there.
        """
        ports = len(at_ports)
        unloaded = at_ports + self.response @ search.y[:ports]

        def advance(state: _State) -> _State:
            search, before, goal, count = state
            y, going = search.y, jnp.abs(before).max() > goal
            seen = y.at[:ports].set(unloaded - self.response @ y[:ports])
            values = jax.lax.cond(count == 0, lambda: known, lambda: elements.values(seen))
            plain, reactions = self._step(elements, y, values, search.reactions)
            step = plain + (search.right * plain).sum(axis=1) @ search.left
            change = plain - before
            learns = going & (count > 0) & (search.updates < _UPDATES) & (change @ change > 0)
            right = jnp.where(learns, change / (change @ change), 0)
            place = jnp.where(learns, search.updates, _UPDATES)
            search = Search(
                jnp.where(going, y - step * (1 - right @ plain), y),
                jnp.where(going, reactions, search.reactions),
                search.left.at[place].set(-step, mode="drop"),
                search.right.at[place].set(right, mode="drop"),
                search.updates + learns,
            )
            goal = jnp.where(count == 0, jnp.maximum(_REDUCTION * jnp.abs(plain).max(), tol), goal)
            return search, jnp.where(going, plain, before), goal, count + 1

        def unfinished(state: _State) -> Array:
            _, before, goal, count = state
            return in_any_member(jnp.abs(before).max() > goal) & (count < _MOST_STEPS)

        first = search, jnp.ones_like(search.y), jnp.where(tol < jnp.inf, 0, tol), jnp.int32(0)
        search = jax.lax.while_loop(unfinished, advance, first)[0]
        own = jnp.clip(search.y[ports:], elements.lower, elements.upper)
        return search._replace(y=search.y.at[ports:].set(own))

    def _step(
        self, elements: BoundedElements, y: Entries, values: Entries, reactions: Array
    ) -> tuple[Entries, Array]:
        """The chord's step, kept within the bounds by projected Jacobi sweeps."""
        ports, free, fixed = len(self.response), self.side == 0, elements.lower == elements.upper
        own, residual = y[ports:], values[ports:]
        gap = own - jnp.where(self.side < 0, elements.lower, elements.upper)
        step = self.inverse @ jnp.append(values[:ports] - y[:ports], jnp.where(free, residual, gap))
        unforced = jnp.where(free, own, residual) - self.watched @ step
        lowest = jnp.where(free, elements.lower, jnp.where(fixed | (self.side > 0), -jnp.inf, 0))
        highest = jnp.where(free, elements.upper, jnp.where(fixed | (self.side < 0), jnp.inf, 0))
        coupling = self.watched @ self.inverse[:, ports:]
        stiffness = jnp.maximum(jnp.diagonal(coupling), 1e-9)

        def sweep(_: Array, reactions: Array) -> Array:
            alone = unforced + coupling @ reactions - stiffness * reactions
            return (jnp.clip(alone, lowest, highest) - alone) / stiffness

        reactions = jax.lax.fori_loop(0, _SWEEPS, sweep, reactions)
        return step - self.inverse[:, ports:] @ reactions, reactions
