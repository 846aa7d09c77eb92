"""Ranking single outages by performance index, and the N-1 overload check, on the DC model."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from pfjax.backend.compiling import jit
from pfjax.errors import CaseError
from pfjax.grid.bridges import bridges
from pfjax.grid.equipment import element_rows, first_rows, inner_buses, without_branches
from pfjax.grid.model import Grid
from pfjax.grid.origin import Topic
from pfjax.grid.results import Naming
from pfjax.grid.study import study
from pfjax.network.dc import DCConvention, DCNetwork, dc_network, injections, ratings
from pfjax.numerics.batches.members import in_any_member
from pfjax.numerics.batches.runner import into_batches, out_of_batches
from pfjax.security.dc_switching import finite, outage_response
from pfjax.security.outages import Outages, branch_outages
from pfjax.security.screening_result import Screening, ScreeningStatus

# A flow that a dispatch put exactly at its rating is no overload.
_FULL = 1 + 1e-9


@study(Topic.RATINGS | Topic.OUTAGES)
def dc_screening(
    grid: Grid,
    *,
    outages: Outages | ArrayLike | None = None,
    weights: ArrayLike = 1.0,
    stop_after: int | None = None,
    convention: DCConvention = DCConvention.MATPOWER,
) -> Screening:
    """Check each of `outages` (default: every element) for overloads, and find its exact ΔPI.

    PI = Σ `weights`·(flow/rating)². Memory does not grow with the number of outages. With
    `stop_after`, the check ends after that many secure outages in a row, which can miss an
    overload. It follows the order of `outages`, or else first ranks them all.
    The rows of one element, such as a three-winding transformer, go out together.
    Works under `jit`, `vmap` and `grad`.
    """
    size = len(grid.branches)
    if np.shape(weights) not in ((), (size,)):
        raise CaseError(f"weights has shape {np.shape(weights)}. Give one number, or {size}.")
    if stop_after is not None and not isinstance(stop_after, jax.core.Tracer) and stop_after < 1:
        raise CaseError(f"stop_after is {stop_after}. Give 1 or more, or None to check them all.")
    network, elements = dc_network(grid, convention), element_rows(grid.branches)
    given = injections(grid, convention), ratings(grid.branches), jnp.asarray(weights, float)
    solved = None
    if elements.shape[1] > 1:
        solved = _solve_elements(grid, network, *given, DCConvention(convention))
    screen = functools.partial(
        _screen, network, *given, bridges(grid), solved, naming=Naming.of(grid)
    )
    chosen = branch_outages(grid, elements[:, 0] if outages is None else outages)
    if stop_after is not None and outages is None:
        chosen = screen(chosen, size + 1).ranking
    return screen(chosen, len(chosen) + 1 if stop_after is None else stop_after)


class _Check(NamedTuple):
    status: Array
    index_change: Array
    worst_loading: Array
    worst_branch: Array
    overloads: Array

    @classmethod
    def of(cls, base: Array, change: Array, weights: Array) -> Self:
        """The check of a change of each branch's flow over its rating."""
        loading = jnp.abs(base + change)
        worst, overloads = loading.argmax(), jnp.sum(loading > _FULL, dtype=jnp.int32)
        return cls(
            jnp.where(overloads > 0, ScreeningStatus.OVERLOADED, ScreeningStatus.SECURE),
            jnp.sum(weights * change * (2 * base + change)),
            loading[worst],
            jnp.where(loading[worst] > 0, worst, -1),
            overloads,
        )

    @classmethod
    def unsolved(cls, islanding: Array, status: int) -> Self:
        code = jnp.where(islanding, ScreeningStatus.ISLANDED, status).astype(jnp.int32)
        nothing = jnp.full(code.shape, jnp.nan)
        return cls(code, nothing, nothing, jnp.full_like(code, -1), jnp.zeros_like(code))


@jit(static_argnames="convention")
def _solve_elements(
    grid: Grid,
    network: DCNetwork,
    injection: Array,
    rating: Array,
    weights: Array,
    convention: DCConvention,
) -> tuple[Array, _Check]:
    """Each branch's place among the elements of several rows, or -1; and the check of each.

    Their inner buses go dead, which the intact factors cannot follow, so each is factored anew.
    """
    element, outer = first_rows(grid.branches), ~inner_buses(grid)
    several = np.flatnonzero(np.bincount(element) > 1)
    base = finite(network, network.solve(injection)).flow / rating

    @jax.checkpoint
    def check(first: Array) -> _Check:
        after = dc_network(without_branches(grid, element == first), convention)
        islanding = jnp.any(outer & (after.references != network.references))
        found = _Check.of(base, finite(after, after.solve(injection)).flow / rating - base, weights)
        exists = network.ok & after.ok & ~islanding
        return _either(exists, found, _Check.unsolved(islanding, ScreeningStatus.SINGULAR))

    place = np.where(np.isin(element, several), np.searchsorted(several, element), -1)
    return jnp.asarray(place), jax.lax.map(check, several)


@jit(static_argnames="naming")
def _screen(
    network: DCNetwork,
    injection: Array,
    rating: Array,
    weights: Array,
    is_bridge: Array,
    solved: tuple[Array, _Check] | None,
    outages: Array,
    stop_after: Array,
    naming: Naming,
) -> Screening:
    flow, islanding = finite(network, network.solve(injection)).flow, is_bridge & network.live
    base = flow / rating

    splits = islanding
    if solved is not None:
        place, of_elements = solved
        splits = jnp.where(place < 0, splits, of_elements.status[place] == ScreeningStatus.ISLANDED)

    def check(outage: Array) -> _Check:
        response, exists = outage_response(network, islanding, outage)
        found = _Check.of(base, flow[outage] * response.flow / rating, weights)
        found = _either(exists, found, _Check.unsolved(splits[outage], ScreeningStatus.SINGULAR))
        if solved is None:
            return found
        at = place.at[outage].get(mode="fill", fill_value=-1)
        return _either(at >= 0, jax.tree.map(lambda each: each[at], of_elements), found)

    def count_secure(run: Array, status: Array) -> tuple[Array, Array]:
        going = run < stop_after
        after = jnp.where(status == ScreeningStatus.OVERLOADED, 0, run)
        return jnp.where(going, after + (status == ScreeningStatus.SECURE), run), going

    @jax.checkpoint
    def check_batch(run: Array, batch: Array) -> tuple[Array, _Check]:
        skipped = _Check.unsolved(splits[batch], ScreeningStatus.UNCHECKED)
        going = in_any_member(run < stop_after)
        checks = jax.lax.cond(going, lambda: jax.vmap(check)(batch), lambda: skipped)
        run, reached = jax.lax.scan(count_secure, run, checks.status)
        return run, _either(reached, checks, skipped)

    _, checks = jax.lax.scan(check_batch, jnp.array(0), into_batches(outages))
    return Screening(
        branch=outages,
        **out_of_batches(checks, len(outages))._asdict(),
        base_index=jnp.where(network.ok, jnp.sum(weights * base**2), jnp.nan),
        base_overloads=jnp.sum(jnp.abs(base) > _FULL),
        _naming=naming,
    )


def _either(condition: Array, first: _Check, second: _Check) -> _Check:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), first, second)
