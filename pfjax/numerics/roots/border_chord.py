"""A border solved on a linear model of its inner equations, with one matrix for a whole batch.

Each member corrects that matrix by Broyden's updates, which costs far less than a factorisation.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.numerics.batches.members import in_any_member
from pfjax.numerics.roots.border import Border, Dense, holding, reduced

_UPDATES, _MOST_STEPS, _SWEEPS = 12, 12, 3
_REDUCTION = 1e-2  # of the error in one solve; the linear model is no better


class Search(NamedTuple):
    """One member's unknowns, and what it has learnt."""

    y: Dense  # what the ports add, and then the border's own unknowns
    reactions: Float[Array, " own"]  # of the bounds whose state differs from the matrix's
    left: Float[Array, "update entry"]  # the inverse is corrected by I + leftᵀ · right
    right: Float[Array, "update entry"]
    updates: Array


# The search, its last uncorrected step, the size of step to stop at, and how many were taken.
_State = tuple[Search, Array, Array, Array]


class Chord(eqx.Module):
    """The border's matrix at one point, with the bounds that bind there, inverted."""

    response: Float[Array, "port_entry port_entry"]
    inverse: Float[Array, "entry entry"]
    side: Array
    # How a step moves each free unknown, and the residual of each one that is at a bound.
    watched: Float[Array, "own entry"]

    @classmethod
    def at(cls, border: Border, y: Dense, response: Array) -> Self:
        """The chord through a solution."""
        side, matrix = border.sides(y, border.values(y)), reduced(border.jacobian(y), response)
        watched = holding(matrix, side == 0)[len(response) :]
        return cls(response, jnp.linalg.inv(holding(matrix, side != 0)), side, watched)

    @staticmethod
    def search_from(added: Array, own: Array) -> Search:
        """A search that has learnt nothing yet."""
        y = jnp.append(added, own)
        blank = jnp.zeros((_UPDATES, len(y)))
        return Search(y, jnp.zeros_like(own), blank, blank, jnp.int32(0))

    def solve(
        self, border: Border, search: Search, at_ports: Array, known: Dense, tol: Array
    ) -> Search:
        """Go on until the steps are as small as the model's error, or `tol`. Infinity takes none.

        `at_ports` are the ports' unknowns when they add what `search` has now, and `known` are the
        border's values there.
        """
        ports = len(at_ports)
        unloaded = at_ports + self.response @ search.y[:ports]

        def advance(state: _State) -> _State:
            search, before, goal, count = state
            y, going = search.y, jnp.abs(before).max() > goal
            seen = y.at[:ports].set(unloaded - self.response @ y[:ports])
            values = jax.lax.cond(count == 0, lambda: known, lambda: border.values(seen))
            plain, reactions = self._step(border, y, values, search.reactions)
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
        own = jnp.clip(search.y[ports:], border.lower, border.upper)
        return search._replace(y=search.y.at[ports:].set(own))

    def _step(
        self, border: Border, y: Dense, values: Dense, reactions: Array
    ) -> tuple[Dense, Array]:
        """The chord's step, kept within the bounds by projected Jacobi sweeps."""
        ports, free, fixed = len(self.response), self.side == 0, border.lower == border.upper
        own, residual = y[ports:], values[ports:]
        gap = own - jnp.where(self.side < 0, border.lower, border.upper)
        step = self.inverse @ jnp.append(values[:ports] - y[:ports], jnp.where(free, residual, gap))
        unforced = jnp.where(free, own, residual) - self.watched @ step
        lowest = jnp.where(free, border.lower, jnp.where(fixed | (self.side > 0), -jnp.inf, 0))
        highest = jnp.where(free, border.upper, jnp.where(fixed | (self.side < 0), jnp.inf, 0))
        coupling = self.watched @ self.inverse[:, ports:]
        stiffness = jnp.maximum(jnp.diagonal(coupling), 1e-9)

        def sweep(_: Array, reactions: Array) -> Array:
            alone = unforced + coupling @ reactions - stiffness * reactions
            return (jnp.clip(alone, lowest, highest) - alone) / stiffness

        reactions = jax.lax.fori_loop(0, _SWEEPS, sweep, reactions)
        return step - self.inverse[:, ports:] @ reactions, reactions
