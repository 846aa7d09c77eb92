"""The one loop in which discrete controls act: solve, let them react, and solve again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pfjax.numerics.roots.newton import Root
from pfjax.numerics.tracing import chosen
from pfjax.sparse.pattern import Vector


class Reaction(NamedTuple):
    """What the controls do after a solution."""

    x: Vector  # where the next solve starts
    modes: Any
    at_rest: Bool[Array, ""]
    switched: Bool[Array, ""]  # the round counts towards the guard against cycling


class _Round(NamedTuple):
    root: Root
    reaction: Reaction
    rounds: Array
    switches: Array
    cautious: Array
    going: Array


def settle(
    solve: Callable[[Vector, Any], Root],
    react: Callable[[Root, Any, Array, Array], Reaction],
    x: Vector,
    modes: Any,
    most_rounds: int,
    *,
    back_off: Callable[[Root, Any], tuple[Array, Any]] | None = None,
) -> tuple[Root, Any, Bool[Array, ""]]:
    """The last root, the controls' modes, and whether they stopped moving. It has no derivatives.

    Args:
        solve: The root from a start, in given modes.
        react: Given a root, its modes, the rounds with a switch so far, and whether to be cautious.
        back_off: Given a root and its modes: whether the switches have left no usable solution,
            and the modes to begin again in. The second attempt, from `x`, is cautious.
    """

    def next_round(last: _Round) -> _Round:
        modes, root = last.reaction.modes, solve(last.reaction.x, last.reaction.modes)
        reaction = react(root, modes, last.switches, last.cautious)
        root = root._replace(steps=root.steps + last.root.steps)
        going = root.converged & ~reaction.at_rest & (last.rounds < most_rounds)
        counts = last.rounds + 1, last.switches + reaction.switched
        onward = _Round(root, reaction, *counts, last.cautious, going)
        if back_off is None:
            return onward
        stuck, fresh = back_off(root, modes)
        again = _Round(root, Reaction(x, fresh, no, no), zero, zero, ~no, ~no)
        retreat = stuck & ~going & ~last.cautious
        return chosen(retreat, again, onward)

    zero, no = jnp.int32(0), jnp.array(False)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve := jax.jit(solve), x, modes))
    first = _Round(blank, Reaction(x, modes, no, no), zero, zero, no, ~no)
    last = jax.lax.while_loop(lambda state: state.going, next_round, first)
    return last.root, last.reaction.modes, last.reaction.at_rest | ~last.root.converged
