"""Units that regulate the voltage of another bus.

All units that regulate such a bus, its own among them, form a group. The group's node holds
their total reactive power in its second unknown, and the voltage error as its equation.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.grid.positions import members_by_key
from pfjax.network.wiring import Wiring
from pfjax.numerics.roots.assembly import Elements

# For each unit of a group: totals, and what its limits and its partners' add to its part of them.
Bends = tuple[Float[Array, "unit bend"], Float[Array, "unit bend"]]

_FAR = 1e3  # pu, for a limit that does not apply


def _unit_power(x: Float[Array, "2 2"], unit: tuple[Any, ...]) -> Float[Array, "2 2"]:
    (offset, share, bends), total = unit, x[1, 1]
    q = offset + share * total + (0 if bends is None else jnp.interp(total, *bends))
    return jnp.zeros((2, 2)).at[0, 1].set(-q)


def _voltage_error(x: Float[Array, "2 2"], vm_set: Array) -> Float[Array, "2 2"]:
    return jnp.zeros((2, 2)).at[1, 1].set(x[0, 1] - vm_set)


class RemoteLayout(NamedTuple):
    """The groups, and their units."""

    unit: Any
    unit_nodes: Any  # the unit's bus and its group's node
    group_nodes: Any  # the regulated bus and the group's node
    partners: Any  # for each unit, all the units of its group, padded with -1

    @classmethod
    def wire(cls, bus: np.ndarray, target: np.ndarray, wiring: Wiring) -> Self | None:
        """Add a group for each bus that is regulated from afar, if there is any."""
        regulated = np.unique(target[target != bus])
        if not len(regulated):
            return None
        own = wiring.add_nodes(len(regulated))
        unit = np.flatnonzero(np.isin(target, regulated))
        node = own[np.searchsorted(regulated, target[unit])]
        for acting, controlled, group in set(zip(bus[unit], target[unit], node, strict=True)):
            wiring.controls(int(group), int(controlled), [int(acting)])
        nodes = wiring.add_group(bus[unit], node), wiring.add_group(regulated, own)
        return cls(unit, *nodes, members_by_key(target, target[unit]))

    @property
    def bus(self) -> Array:
        """The bus that each group regulates."""
        return self.group_nodes[:, 0]

    @property
    def node(self) -> Array:
        """Each group's node."""
        return self.group_nodes[:, 1]

    def with_given_shares(
        self, offset: Array, share: Array, weight: Array, regulating: Array
    ) -> tuple[Array, Array]:
        """The offsets and shares, by `weight` in each group whose regulating units all have one."""
        counts = (self.partners >= 0) & regulating[self.partners]
        weights = jnp.where(counts, weight[self.partners], 0)
        given = regulating[self.unit] & jnp.all(~counts | (weights > 0), axis=1)
        own = weight[self.unit] / jnp.where(given, weights.sum(axis=1), 1)
        return (
            offset.at[self.unit].multiply(~given),
            share.at[self.unit].set(jnp.where(given, own, share[self.unit])),
        )

    def bends(self, offset: Array, share: Array, limits: Float[Array, "generator 2"]) -> Bends:
        """Where a unit meets a limit before its group does, and its partners take over."""
        is_real = self.partners >= 0
        offsets, shares = (jnp.where(is_real, each[self.partners], 0) for each in (offset, share))
        limits = jnp.clip(limits, -_FAR, _FAR)
        ranges = jnp.where(is_real[..., None], limits[self.partners], 0)
        demands = (ranges - offsets[..., None]) / jnp.where(shares > 0, shares, 1)[..., None]
        demands = jnp.sort(demands.reshape(len(demands), -1))
        each = offsets[..., None] + shares[..., None] * demands[:, None]
        totals = jnp.clip(each, ranges[..., :1], ranges[..., 1:]).sum(axis=1)
        offset, share, (low, high) = offset[self.unit], share[self.unit], limits[self.unit].T
        own = jnp.clip(offset + share * demands.T, low, high)
        return totals, (own - offset - share * totals.T).T

    def elements(
        self, offset: Array, share: Array, bends: Bends | None, vm_set: Array
    ) -> tuple[Elements, Elements]:
        """The groups' equations. A unit gives `offset + share * total`, but for its `bends`."""
        return (
            Elements(_unit_power, self.unit_nodes, (offset[self.unit], share[self.unit], bends)),
            Elements(_voltage_error, self.group_nodes, vm_set[self.bus]),
        )
