"""Units that regulate the voltage of another bus.

All units that regulate such a bus, its own among them, form a group. The group's node holds
their total reactive power in its second unknown, and the voltage error as its equation.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.numerics.assembly import Elements
from pfjax.powerflow.wiring import Wiring


def _unit_power(x: Float[Array, "2 2"], unit: tuple[Array, Array]) -> Float[Array, "2 2"]:
    offset, share = unit
    return jnp.zeros((2, 2)).at[0, 1].set(-offset - share * x[1, 1])


def _voltage_error(x: Float[Array, "2 2"], vm_set: Array) -> Float[Array, "2 2"]:
    return jnp.zeros((2, 2)).at[1, 1].set(x[0, 1] - vm_set)


class RemoteLayout(NamedTuple):
    """The groups, and their units."""

    unit: Any
    unit_nodes: Any  # the unit's bus and its group's node
    group_nodes: Any  # the regulated bus and the group's node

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
        return cls(unit, wiring.add_group(bus[unit], node), wiring.add_group(regulated, own))

    @property
    def bus(self) -> Array:
        """The bus that each group regulates."""
        return self.group_nodes[:, 0]

    @property
    def node(self) -> Array:
        """Each group's node."""
        return self.group_nodes[:, 1]

    def elements(self, offset: Array, share: Array, vm_set: Array) -> tuple[Elements, Elements]:
        """The groups' equations. A unit gives `offset + share * total`."""
        return (
            Elements(_unit_power, self.unit_nodes, (offset[self.unit], share[self.unit])),
            Elements(_voltage_error, self.group_nodes, vm_set[self.bus]),
        )
