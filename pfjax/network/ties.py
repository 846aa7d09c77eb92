"""Bus ties. A tie has no admittance, so its flow is an unknown and its ends' voltages agree."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pfjax.grid.elements import Branches
from pfjax.grid.islands import components
from pfjax.grid.ties import STIFFNESS, TieReactance
from pfjax.network.wiring import Wiring
from pfjax.numerics.roots.assembly import Elements
from pfjax.sparse.pattern import Vector


def _tie_power(x: Float[Array, "3 2"], closed: Array) -> Float[Array, "3 2"]:
    difference, flow = x[0] - x[1], x[2]
    power = jnp.where(closed, flow + STIFFNESS * difference, 0)
    # Scaled like a power, so that the usual tolerance is tight enough.
    gap = jnp.where(closed, STIFFNESS * (difference - TieReactance.FLOW * flow), flow)
    return jnp.stack([power, -power, gap])


class TieLayout(NamedTuple):
    """One node a tie, which holds the (P, Q) through it."""

    row: Any  # among the branches
    nodes: Any  # from bus, to bus and the tie's own

    @classmethod
    def wire(cls, branches: Branches, wiring: Wiring) -> Self | None:
        """Add the grid's ties, if it has any."""
        row = np.flatnonzero(branches.tie)
        if not len(row):
            return None
        own = wiring.add_nodes(len(row))
        nodes = wiring.add_group(branches.from_bus[row], branches.to_bus[row], own)
        for *ends, node in nodes.tolist():
            wiring.follows(node, ends)
        return cls(row, nodes)

    def elements(self, closed: Bool[Array, " branch"]) -> Elements:
        """The ties' equations."""
        return Elements(_tie_power, self.nodes, closed[self.row])

    def clusters(self, closed: Bool[Array, " branch"], buses: int) -> Int[Array, " bus"]:
        """For each bus, the first one that closed ties join it to."""
        return components(self.nodes[:, 0], self.nodes[:, 1], closed[self.row], buses)

    def flows(self, x: Vector, closed: Bool[Array, " branch"]) -> Float[Array, "branch 2 2"]:
        """The (P, Q) into each end of every branch through its tie, which is 0 if it has none."""
        through = self.elements(closed).residuals(x)[:, :2]
        return jnp.zeros((len(closed), 2, 2)).at[self.row].set(through)
