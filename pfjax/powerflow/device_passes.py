"""A batch with devices, by passes of the fused kernel over the network alone.

In each pass the devices are fixed injections. Between passes they take a Newton step, on the
network as linearised at the start, which a batch of load scenarios shares. The result is judged by
the full equations, so it is the unified method's.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pfjax.numerics.border import Border, Bordered
from pfjax.numerics.members import in_any_member
from pfjax.powerflow.problem import Modes, Problem
from pfjax.powerflow.solution import LOWEST_PLAUSIBLE_VM

if TYPE_CHECKING:
    from pfjax.powerflow.search import Found

# The early passes need the network only as well as the devices are known by then.
_EARLY_TOLERANCES = 1e-1, 1e-3, 1e-5, 1e-7, 0.0
_MOST_PASSES = 10


class _Pass(NamedTuple):
    found: "Found"
    added: Array  # by the devices at their buses, in the next pass
    own: Array
    done: Array
    count: Array


def by_passes(
    solve_network: Callable[[Problem, Array], "Found"],
    problem: Problem,
    start: tuple[Array, ...],
    modes: Modes,
    tol: Array,
) -> tuple["Found", Array]:
    """The solution, and whether it was found. `solve_network` takes a problem and a tolerance."""
    assert problem.devices is not None
    devices, network = problem.devices, dataclasses.replace(problem, devices=None)
    border, (va, vm, own) = devices.border(), start
    response = _response(network, border, network.hold(network.point(va, vm), modes), modes)
    size = len(response)

    def solve(added: Array, count: Array) -> "Found":
        generation = network.balance.generation.at[border.ports].subtract(added.reshape(-1, 2))
        balance = dataclasses.replace(network.balance, generation=generation)
        tolerance = jnp.maximum(jnp.array(_EARLY_TOLERANCES).at[count].get(mode="clip"), tol / 2)
        return solve_network(dataclasses.replace(network, balance=balance), tolerance)

    def next_pass(last: _Pass) -> _Pass:
        found = solve(last.added, last.count)
        y = devices.vector(found.va, found.vm, last.own)
        values = border.values(y)
        excess = values[:size] - last.added
        worst = jnp.abs(jnp.append(excess, border.residual(y, values))).max()
        done = (worst <= tol / 2) & (last.count >= len(_EARLY_TOLERANCES) - 1)
        less, own = border.step(y, values, response, response @ excess)
        found = found._replace(mismatch=jnp.maximum(found.mismatch, worst))
        # A member that is done repeats its pass, and so does not depend on the others.
        added, own = (
            jnp.where(done, last.added, values[:size] - less),
            jnp.where(done, last.own, own),
        )
        steps = jnp.where(last.done, last.found.steps, last.count + 1)
        return _Pass(found._replace(steps=steps), added, own, done, last.count + 1)

    def unfinished(last: _Pass) -> Array:
        return in_any_member(~last.done & jnp.isfinite(last.own.sum())) & (
            last.count < _MOST_PASSES
        )

    added, zero = border.values(devices.vector(va, vm, own))[:size], jnp.int32(0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, added, zero))
    last = jax.lax.while_loop(unfinished, next_pass, _Pass(blank, added, own, zero > 0, zero))
    found = last.found
    in_series = last.added[::2].sum() - devices.drawn_off_branches(
        devices.vector(found.va, found.vm, last.own)
    )
    powers = found.powers._replace(losses=found.powers.losses + in_series)
    found = found._replace(devices=last.own.reshape(-1, 2), powers=powers)
    return found, last.done & (found.lowest_vm >= LOWEST_PLAUSIBLE_VM)


def _response(network: Problem, border: Border, x: Array, modes: Modes) -> Array:
    """How the devices' buses respond. The loads are left out, so that scenarios share it."""
    nothing = {name: getattr(network.balance, name) for name in ("loads", "generation")}
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), nothing)
    unloaded, held = dataclasses.replace(network.balance, **nothing), network.held(modes)
    return Bordered(unloaded, border).coupling(unloaded.inverse(x, held, reused=True), x, held)[1]
