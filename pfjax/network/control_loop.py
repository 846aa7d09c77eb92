"""The one loop in which discrete controls act: solve, let them react, and solve again."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pfjax.numerics.tracing import chosen

_Root = TypeVar("_Root", bound=Any)


class Reaction(NamedTuple):
    """What the controls do after a solution."""

    x: Any  # where the next solve starts
    modes: Any
    at_rest: Bool[Array, ""]
    switched: Any = False  # the round adds to the count that `react` is given


class _Round(NamedTuple):
    root: Any
    reaction: Reaction
    earlier: Any  # a position of the controls, to know it if it comes back
    rounds: Array
    switches: Array
    cautious: Array
    going: Array


def settle(
    solve: Callable[[Any, Any], _Root],
    react: Callable[[_Root, Any, Array, Array], Reaction],
    x: Any,
    modes: Any,
    most_rounds: int,
    *,
    position: Callable[[Any, Any], Any] = lambda x, modes: modes,
    back_off: Callable[[_Root, Any], tuple[Array, Any]] | None = None,
) -> tuple[_Root, Any, Bool[Array, ""]]:
    """The last root, the controls' modes, and whether they stopped moving. It has no derivatives.

    Controls that come back to an earlier position would cycle for ever, so the loop ends there,
    unsettled. By Brent's method that takes at most three times the rounds to the first return.

    Args:
        solve: The root from a start, in given modes: a named tuple with `steps` and `converged`.
        react: Given a root, its modes, the rounds with a switch so far, and whether to be cautious.
        position: Given a start and modes, all that decides the later rounds.
        back_off: Given a root and its modes: whether the switches have left no usable solution,
            and the modes to begin again in. The second attempt, from `x`, is cautious.
    """

    def beginning(root: Any, modes: Any, cautious: Array) -> _Round:
        earlier = position(x, modes), zero
        return _Round(root, Reaction(x, modes, no, no), earlier, zero, zero, cautious, ~no)

    def next_round(last: _Round) -> _Round:
        modes, root = last.reaction.modes, solve(last.reaction.x, last.reaction.modes)
        reaction = react(root, modes, last.switches, last.cautious)
        root = root._replace(steps=root.steps + last.root.steps)
        rounds, switches = last.rounds + 1, last.switches + reaction.switched
        now = position(reaction.x, reaction.modes), switches
        moving = ~reaction.at_rest & differ(now, last.earlier)
        going = root.converged & moving & (last.rounds < most_rounds)
        is_power_of_two = rounds & last.rounds == 0
        earlier = chosen(is_power_of_two, now, last.earlier)
        onward = _Round(root, reaction, earlier, rounds, switches, last.cautious, going)
        if back_off is None:
            return onward
        stuck, fresh = back_off(root, modes)
        return chosen(stuck & ~going & ~last.cautious, beginning(root, fresh, ~no), onward)

    zero, no = jnp.int32(0), jnp.array(False)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve := jax.jit(solve), x, modes))
    last = jax.lax.while_loop(lambda state: state.going, next_round, beginning(blank, modes, no))
    return last.root, last.reaction.modes, last.reaction.at_rest | ~last.root.converged


def differ(one: Any, other: Any) -> Bool[Array, ""]:
    """Whether two pytrees differ in any entry."""
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    changes = [jnp.ravel(a != b) for a, b in pairs if jnp.size(a)]
    return jnp.concatenate(changes).any() if changes else jnp.array(False)
