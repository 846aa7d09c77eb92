"""Running sums of outcomes. They are taken about a fixed centre, so they merge by addition."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from pfjax.stochastic.runner.histogram import BINS, bin_of

# {outcome's name: {kind of sum: array}}. The sums over whole samples stand under WHOLE.
Totals = dict[str, dict[str, Any]]
WHOLE = ""

_EXTREMES = {"min": (np.min, np.inf), "max": (np.max, -np.inf)}


class Outcome(NamedTuple):
    """What one sample gave.

    Attributes:
        values: Arrays by name. A boolean one is an event, and its mean a probability. They must
            be finite unless the sample has `failed`.
        failed: The sample is counted as a failure, and left out of the statistics.
        log_weight: For importance sampling, the log of true over sampled probability.
    """

    values: dict[str, Any]
    failed: Any = False
    log_weight: Any = None


class Frame(NamedTuple):
    """Where an outcome lies, judged from the first samples. It serves precision only."""

    centre: Any
    scale: Any


def frames_of(pilot: Outcome) -> dict[str, Frame]:
    """A frame for each outcome but the events, from a batch on the host."""

    def frame(values: np.ndarray) -> Frame:
        usable = values[~pilot.failed] if not pilot.failed.all() else np.zeros_like(values)
        centre, spread = usable.mean(axis=0), usable.std(axis=0)
        # An outcome that has not moved yet may still do so, and then by about its own size.
        size = np.where(np.abs(centre) > 1e-9, np.abs(centre), 1.0)
        return Frame(centre, np.where(spread > 1e-9 * size, 2 * spread, 0.1 * size))

    return {name: frame(each) for name, each in pilot.values.items() if each.dtype != bool}


def no_totals(batch: Outcome, quantiles: Collection[str], replicates: int) -> Totals:
    """The totals of no samples, for outcomes like those of `batch`."""
    weighted = batch.log_weight is not None
    totals: Totals = {WHOLE: {kind: np.zeros(replicates) for kind in ("count", "weight")}}
    for name, values in batch.values.items():
        shape = values.shape[1:]
        sums = totals[name] = {"first": np.zeros((replicates, *shape))}
        if values.dtype != bool:
            sums["second"] = np.zeros(shape)
            sums |= {kind: np.full(shape, start) for kind, (_, start) in _EXTREMES.items()}
        if weighted:
            sums["weighted_square"] = np.zeros(shape)
        if name in quantiles:
            sums["bins"] = np.zeros((*shape, BINS), float if weighted else np.uint32)
    return totals


def added(
    totals: Totals,
    batch: Outcome,
    frames: dict[str, Frame],
    index: Int[Array, " sample"],
    wanted: Bool[Array, " sample"],
) -> Totals:
    """`totals` with the `wanted` samples of `batch`."""
    used = wanted & ~batch.failed
    weight = jnp.where(used, 1.0 if batch.log_weight is None else jnp.exp(batch.log_weight), 0.0)
    whole = totals[WHOLE]
    replicates = len(whole["count"])
    member = index % replicates == jnp.arange(replicates)[:, None]
    shares = member * weight
    result = {
        WHOLE: {
            "count": whole["count"] + (member & used).sum(axis=1),
            "weight": whole["weight"] + shares.sum(axis=1),
        }
    }
    for name, values in batch.values.items():
        result[name] = _added(totals[name], values, frames.get(name), used, weight, shares)
    return result


def _added(
    sums: dict[str, Array],
    values: Array,
    frame: Frame | None,
    used: Array,
    weight: Array,
    shares: Array,
) -> dict[str, Array]:
    rows = used.reshape(-1, *[1] * (values.ndim - 1))
    centre = 0.0 if frame is None else frame.centre
    offset = jnp.where(rows, values - centre, 0.0)
    new = {"first": sums["first"] + jnp.tensordot(shares, offset, 1)}
    if "weighted_square" in sums:
        square = jnp.tensordot(weight**2, (offset + centre) ** 2, 1)
        new["weighted_square"] = sums["weighted_square"] + square
    if frame is not None:
        new["second"] = sums["second"] + jnp.tensordot(weight, offset**2, 1)
        new["min"] = jnp.minimum(sums["min"], jnp.where(rows, values, jnp.inf).min(axis=0))
        new["max"] = jnp.maximum(sums["max"], jnp.where(rows, values, -jnp.inf).max(axis=0))
    if frame is not None and "bins" in sums:
        bins = sums["bins"]
        slot = bin_of(offset / frame.scale).reshape(len(used), -1).T
        slot += BINS * jnp.arange(len(slot), dtype=slot.dtype)[:, None]
        entries = jnp.broadcast_to(weight.astype(bins.dtype), slot.shape)
        filled = bins.ravel().at[slot].add(entries, mode="promise_in_bounds")
        new["bins"] = filled.reshape(bins.shape)
    return new


def merged(parts: Totals) -> Totals:
    """One set of totals from several, stacked on the first axis."""

    def merge(kind: str, stack: np.ndarray) -> np.ndarray:
        if kind in _EXTREMES:
            return np.asarray(_EXTREMES[kind][0](stack, axis=0))
        return np.asarray(stack.sum(axis=0, dtype=stack.dtype))

    return {name: {k: merge(k, v) for k, v in sums.items()} for name, sums in parts.items()}


def stacked(first: Totals, rest: Totals, parts: int) -> Totals:
    """`first` and then copies of `rest`, on a new first axis of length `parts`."""
    return jax.tree.map(lambda a, b: np.stack([a, *[b] * (parts - 1)]), first, rest)
