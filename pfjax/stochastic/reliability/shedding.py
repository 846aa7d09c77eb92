"""Least load shedding in a batch of states. Each gets the cheapest method that settles it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pfjax.backend import native, platform
from pfjax.network.dc import DCNetwork
from pfjax.numerics.batches.tiles import in_tiles, put_rows, queue_of, rows_of
from pfjax.numerics.tracing import chosen
from pfjax.stochastic.reliability.active_set import Search
from pfjax.stochastic.reliability.shedding_program import solve_program
from pfjax.stochastic.reliability.transmission import (
    TOLERANCE,
    Conditions,
    Dispatch,
    Transmission,
    batch_axes,
    screen,
    unconstrained,
    with_one_open,
)

_LANES = 16


def shed_batch(
    transmission: Transmission,
    states: Conditions,
    wanted: Bool[Array, " state"],
    kirchhoff: Array,
    thorough: bool,
) -> Dispatch:
    """The least shedding of the wanted states. One that is not solved gets its shortfall.

    The interior point, which is slow to compile, takes what is left only if `thorough`.
    """
    portable = functools.partial(_in_jax, transmission, states, wanted)
    kernel = functools.partial(jax.vmap(_in_kernel, (None, 0, 0)), transmission, states, wanted)
    answers = (
        portable() if transmission.grid.branches.tie.any() else platform.by_layer(kernel, portable)
    )
    if not thorough:
        return answers

    def program(rows: Array) -> Dispatch:
        state, known = rows_of((states, answers), rows[0])
        return jax.tree.map(lambda x: x[None], solve_program(transmission, state, kirchhoff, known))

    # A DC flow is a network flow too, so free routes can help only where the ratings cost load.
    improvable = ~kirchhoff & (answers.shed.sum(axis=1) > answers.shortfall + 10 * TOLERANCE)
    return in_tiles(program, wanted & (~answers.solved | improvable), 1, answers)


def _in_kernel(transmission: Transmission, state: Conditions, wanted: Array) -> Dispatch:
    intact = transmission.network(transmission.grid.branches.closed)
    pattern, from_bus, to_bus, _ = intact.structure
    branches = jnp.stack([intact.susceptance, intact.shift, transmission.rating])
    shapes = jax.eval_shape(unconstrained, intact, state)
    arrays = *pattern.elimination, from_bus, to_bus, pattern.slot, branches, *state, wanted
    return Dispatch(*native.call("least_shedding", shapes, *arrays))


def _in_jax(transmission: Transmission, states: Conditions, wanted: Array) -> Dispatch:
    closed = transmission.grid.branches.closed
    intact = transmission.network(closed)
    answers, flows = jax.vmap(screen, (None, 0))(intact, states)
    opened = states.closed != closed

    def fit(flows: Array) -> Array:
        return jnp.all(jnp.abs(flows) <= transmission.rating + TOLERANCE, axis=1)

    def fit_with_one_open(rows: Array) -> Array:
        flow, out = rows_of((flows, opened), rows)
        return fit(jax.vmap(with_one_open, (None, 0, 0))(intact, flow, out.argmax(axis=1)))

    fitting, count = fit(flows), opened.sum(axis=1, dtype=jnp.int32)
    # An outage seldom relieves an overload, so those states skip this second screen.
    single = wanted & fitting & (count == 1)
    settled = in_tiles(fit_with_one_open, single, 2 * _LANES, fitting & (count == 0))
    answers = answers._replace(solved=settled)
    return _search_prices(transmission, intact, states, wanted & ~settled, answers)


def _search_prices(
    transmission: Transmission,
    intact: DCNetwork,
    states: Conditions,
    wanted: Array,
    answers: Dispatch,
) -> Dispatch:
    """Run searches side by side. When half have ended, new ones take their lanes."""
    size, lanes = len(wanted), min(_LANES, len(wanted))
    queue, count = queue_of(wanted, lanes)

    axes = batch_axes(intact)

    @jax.jit
    def opening(rows: Array) -> tuple[Conditions, Any, Search]:
        own = rows_of(states, rows)
        networks = jax.vmap(transmission.network, out_axes=axes)(own.closed)
        return own, networks, jax.vmap(Search.begin, (axes, 0))(networks, own)

    def shift(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        answers, searches, rows, taken = carry
        idle = rows == size
        rows = jnp.where(idle, rows_of(queue, taken + jnp.cumsum(idle) - 1), rows)
        taken += idle.sum(dtype=jnp.int32)
        own, networks, fresh = opening(rows)
        searches = jax.vmap(chosen)(idle, fresh, searches)

        def busy(searches: Search) -> Array:
            running = jnp.sum(~searches.ended & (rows < size))
            return running > jnp.where(taken < count, lanes // 2, 0)

        step = jax.vmap(Search.step, (0, axes, None, 0))
        searches = jax.lax.while_loop(
            busy, lambda last: step(last, networks, transmission.rating, own), searches
        )
        found = jax.vmap(Search.answer, (0, axes, 0))(searches, networks, own)
        answers = put_rows(answers, jnp.where(searches.ended, rows, size), found)
        return answers, searches, jnp.where(searches.ended, size, rows), taken

    none = jnp.full(lanes, size, jnp.int32)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), opening.eval_shape(none)[2])
    first = answers, blank, none, jnp.int32(0)
    return jax.lax.while_loop(lambda c: (c[3] < count) | jnp.any(c[2] < size), shift, first)[0]
