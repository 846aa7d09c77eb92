"""Islands and their reference buses. These are values, so an outage never recompiles."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from pfjax.backend import native, platform
from pfjax.backend.compiling import jit
from pfjax.grid.elements import BusKind, holding_voltage
from pfjax.grid.model import Grid

# A bus's claim to be its island's reference. native/islands.cc has the same numbers.
_IDLE_SLACK, _REGULATING, _SLACK = 1, 2, 3


def components(
    from_bus: Int[Array, " branch"],
    to_bus: Int[Array, " branch"],
    closed: Bool[Array, " branch"],
    size: int,
) -> Int[Array, " bus"]:
    """For each bus, the first bus that closed branches connect it to."""

    def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
        label, _ = state
        ends = jnp.stack([label[from_bus], label[to_bus]])
        # Hook the later tree under the earlier, then shorten every path.
        hooked = label.at[ends.max(axis=0)].min(jnp.where(closed, ends.min(axis=0), size))
        shortened = hooked[hooked]
        return shortened[shortened], label

    start = jnp.arange(size, dtype=jnp.int32)
    return jax.lax.while_loop(lambda s: jnp.any(s[0] != s[1]), merge, (start, start - 1))[0]


def conducting(grid: Grid) -> Bool[Array, " branch"]:
    """The branches that are closed, with both buses in service."""
    in_service, branches = grid.buses.kind != BusKind.ISOLATED, grid.branches
    return branches.closed & (in_service[branches.from_bus] & in_service[branches.to_bus])


def regulating(grid: Grid) -> Bool[Array, " bus"]:
    """The buses that have a unit which holds a voltage."""
    holding = holding_voltage(grid.generators, grid.buses.kind)
    return jnp.zeros(len(grid.buses), bool).at[grid.generators.bus].max(holding)


@jit
def island_references(grid: Grid) -> Int[Array, " bus"]:
    """The reference bus of each bus's island, or -1 where the island has no source.

    The reference is the island's first slack bus with a running unit. Failing that it is the
    first regulating PV bus, provided that the island is the largest or has an idle slack bus.
    """
    is_slack = grid.buses.kind == BusKind.SLACK
    claim = (is_slack * _IDLE_SLACK + regulating(grid) * _REGULATING).astype(jnp.int8)
    ends = [jnp.asarray(end, jnp.int32) for end in (grid.branches.from_bus, grid.branches.to_bus)]
    closed, size = conducting(grid), len(claim)

    def portable() -> Array:
        island = components(ends[0], ends[1], closed, size)
        best = jax.ops.segment_max(claim, island, size)[island]
        candidate = jnp.where((claim == best) & (claim >= _REGULATING), jnp.arange(size), size)
        reference = jax.ops.segment_min(candidate, island, size)[island]
        largest = jnp.bincount(island, length=size).argmax()
        marked = jax.ops.segment_max(is_slack, island, size)[island] | (island == largest)
        return jnp.where(marked & (reference < size), reference, -1).astype(jnp.int32)

    result = jax.ShapeDtypeStruct((size,), jnp.int32)
    return platform.by_layer(
        lambda: native.call("island_references", result, claim, *ends, closed), portable
    )
