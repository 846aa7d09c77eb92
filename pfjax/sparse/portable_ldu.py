"""Block LDU in pure JAX. It defines the answer, and runs on any device.

Columns of equal height in the elimination tree are independent, so each step of a scan takes
many at once. Three scans of falling width cover any tree, which keeps the program small.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.backend.compiling import jit
from pfjax.sparse.symbolic import Symbolic

_SCANS = 3
_NARROWING = 8


class Steps(NamedTuple):
    """Index arrays of one scan, each (step, width). Padding is out of range, and is dropped."""

    pivot: Any
    lower: Any  # slots of the entries in the pivots' columns
    upper: Any
    row: Any
    column: Any
    target: Any  # slot[target] -= slot[left] @ slot[right]
    left: Any
    right: Any


def schedule(symbolic: Symbolic) -> tuple[Steps, ...]:
    """Pack the columns into steps, and the steps into scans."""
    nodes, entries = len(symbolic.position), len(symbolic.row)
    step, scan_of_step = _assign_steps(symbolic)
    first, second, updated = (nodes + entry for entry in symbolic.updates)
    lower = nodes + np.arange(entries)
    left = np.concatenate([lower, second, first])
    groups = [
        (step, [np.arange(nodes)]),
        (step[symbolic.column], [lower, lower + entries, symbolic.row, symbolic.column]),
        (
            step[symbolic.column[left - nodes]],
            [
                np.concatenate([symbolic.row, updated, updated + entries]),
                left,
                np.concatenate([lower, first, second]) + entries,
            ],
        ),
    ]
    padding = nodes + 2 * entries
    scans = [np.flatnonzero(scan_of_step == scan) for scan in np.unique(scan_of_step)]
    return tuple(
        Steps(*(rows for group in groups for rows in _pad(*group, steps, padding)))
        for steps in scans
    )


def _assign_steps(symbolic: Symbolic) -> tuple[np.ndarray, np.ndarray]:
    """The step of each column, and the scan of each step."""
    counts = np.bincount(symbolic.height)  # never rises with height
    widths = -(-counts[0] // _NARROWING ** np.arange(1, _SCANS + 1))
    scan = (2 * counts[:, None] < widths[:-1]).sum(axis=1)
    steps = -(-counts // widths[scan])
    # Deal each level's columns out by length, so that its steps get equal work.
    order = np.lexsort((np.diff(symbolic.column_start), symbolic.height))
    level = symbolic.height[order]
    step = np.empty_like(order)
    step[order] = (np.cumsum(steps) - steps)[level] + np.arange(len(order)) % steps[level]
    return step, np.repeat(scan, steps)


def _pad(
    step: np.ndarray, arrays: list[np.ndarray], steps: np.ndarray, padding: int
) -> list[np.ndarray]:
    """The items of these consecutive steps, as one row a step."""
    chosen = np.flatnonzero((step >= steps[0]) & (step <= steps[-1]))
    chosen = chosen[np.argsort(step[chosen], kind="stable")]
    row = step[chosen] - steps[0]
    counts = np.bincount(row, minlength=len(steps))
    place = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    padded = np.full((len(arrays), len(steps), max(counts.max(), 1)), padding, np.int32)
    padded[:, row, place] = [array[chosen] for array in arrays]
    return list(padded)


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def _put(array: Array, index: Array, values: Array) -> Array:
    return array.at[index].set(values, mode="drop", wrap_negative_indices=False)


def _subtract(array: Array, index: Array, values: Array) -> Array:
    return array.at[index].subtract(values, mode="drop", wrap_negative_indices=False)


def block_product(a: Array, b: Array) -> Array:
    """Of each pair of blocks, which are too small for a batched matrix product to pay."""
    return (a[:, :, :, None] * b[:, None, :, :]).sum(axis=2)


def block_inverse(blocks: Array) -> Array:
    """Of each block."""
    if blocks.shape[-1] == 1:
        return 1 / blocks
    if blocks.shape[-1] > 2:
        return jnp.linalg.inv(blocks)
    a, b, c, d = blocks.reshape(-1, 4).T
    return (jnp.stack([d, -b, -c, a], -1) / (a * d - b * c)[:, None]).reshape(-1, 2, 2)


@jit
def factor(scans: tuple[Steps, ...], slots: Float[Array, "slot b b"]) -> Float[Array, "slot b b"]:
    """Turn a matrix in its slots into D⁻¹, L and D·U."""

    def eliminate(slots: Array, step: Steps) -> tuple[Array, None]:
        slots = _put(slots, step.pivot, block_inverse(_take(slots, step.pivot)))
        scaled = block_product(_take(slots, step.lower), _take(slots, step.column))
        slots = _put(slots, step.lower, scaled)
        update = block_product(_take(slots, step.left), _take(slots, step.right))
        return _subtract(slots, step.target, update), None

    for steps in scans:
        slots, _ = jax.lax.scan(eliminate, slots, steps)
    return slots


@jit(static_argnames="transposed")
def substitute(
    scans: tuple[Steps, ...],
    factors: Float[Array, "slot b b"],
    x: Float[Array, "node b"],
    transposed: bool,
) -> Float[Array, "node b"]:
    """Solve with the factors, in the order of elimination."""

    def times(slot: Array, x: Array, node: Array) -> Array:
        blocks = _take(factors, slot)
        return ((blocks.mT if transposed else blocks) * _take(x, node)[:, None, :]).sum(axis=-1)

    def divide(x: Array, step: Steps) -> Array:
        return _put(x, step.pivot, times(step.pivot, x, step.pivot))

    def forward(x: Array, step: Steps) -> tuple[Array, None]:
        x, slot = (divide(x, step), step.upper) if transposed else (x, step.lower)
        return _subtract(x, step.row, times(slot, x, step.column)), None

    def backward(x: Array, step: Steps) -> tuple[Array, None]:
        x = _subtract(x, step.column, times(step.lower if transposed else step.upper, x, step.row))
        return (x if transposed else divide(x, step)), None

    for steps in scans:
        x, _ = jax.lax.scan(forward, x, steps)
    for steps in reversed(scans):
        x, _ = jax.lax.scan(backward, x, steps, reverse=True)
    return x
