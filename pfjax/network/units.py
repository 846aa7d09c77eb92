"""What the generators do together at each bus, and how they share it out."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfjax.grid.capability import reactive_range
from pfjax.grid.elements import Generators, holding_voltage
from pfjax.grid.model import Grid
from pfjax.network.layout import Layout
from pfjax.network.remote_control import Bends

# How far an unlimited unit's range is taken to reach, beyond its partners', for sharing.
_UNLIMITED = 100.0


class Units(eqx.Module):
    """The units' roles. A *controller* is all the units that regulate one bus."""

    bus: Int[Array, " generator"]
    target: Int[Array, " generator"]
    running: Bool[Array, " generator"]  # in service, on an energised bus
    regulating: Bool[Array, " generator"]
    p: Float[Array, " generator"]
    q: Float[Array, " generator"]  # 0 for one that regulates
    q_offset: Float[Array, " generator"]  # it gives q_offset + q_share * its controller's total
    q_share: Float[Array, " generator"]
    bends: Bends | None = None  # of remote groups, whose shares may not suit their limits

    @classmethod
    def of(cls, grid: Grid, layout: Layout, reference: Int[Array, " bus"]) -> Self:
        """A unit that is cut off from the bus it should regulate injects its `q` instead."""
        units, bus, target = grid.generators, layout.unit_bus, layout.unit_target
        # Sharing is left to depend on `in_service` alone where it can, so outages batch cheaply.
        regulating = holding_voltage(units, grid.buses.kind)
        if layout.remote is not None:
            regulating &= reference[bus] == reference[target]
        p = jnp.where(units.in_service, units.p, 0)
        q = jnp.where(units.in_service & ~regulating, units.q, 0)
        sharing = _share_by_range(
            *reactive_range(grid, units.p), regulating, target, len(reference)
        )
        if layout.remote is not None:
            sharing = layout.remote.with_given_shares(*sharing, units.q_share, regulating)
        return cls(
            bus, target, units.in_service & (reference[bus] >= 0), regulating, p, q, *sharing
        )

    def generation(self, buses: int) -> Float[Array, "bus 2"]:
        """The scheduled (P, Q) at each bus."""
        return jnp.zeros((buses, 2)).at[self.bus].add(jnp.stack([self.p, self.q], axis=-1))

    def set_points(self, vm_set: Array, cluster: Int[Array, " bus"]) -> tuple[Array, Array]:
        """Which buses have a controller, and the voltage it holds.

        As in MATPOWER the last unit's set point counts, here among all buses of a `cluster`.
        """
        row = jnp.where(self.regulating, jnp.arange(len(vm_set)), -1)
        nobody = jnp.full(len(cluster), -1)
        last = nobody.at[cluster[self.target]].max(row)[cluster]
        return nobody.at[self.target].max(row) >= 0, vm_set[last]

    def limited(
        self, grid: Grid, layout: Layout, exempt: Bool[Array, " bus"]
    ) -> tuple[Self, Float[Array, "bus 2"]]:
        """The units within their reactive limits, and each controller's range.

        A controller with a unit on an `exempt` bus has no limits.
        """
        own = jnp.stack(reactive_range(grid, grid.generators.p), axis=-1)
        own = jnp.where(exempt[self.bus, None], jnp.array([-jnp.inf, jnp.inf]), own)
        own = jnp.where(self.regulating[:, None], own, 0)
        units, remote = self, layout.remote
        if remote is not None and remote.partners.shape[1] > 1:
            units = dataclasses.replace(self, bends=remote.bends(self.q_offset, self.q_share, own))
        return units, jnp.zeros((len(exempt), 2)).at[self.target].add(own)

    def first_on_bus(self, buses: int) -> Bool[Array, " generator"]:
        """The first regulating unit of each bus, which takes the slack there."""
        row = jnp.arange(len(self.bus))
        first = (
            jnp.full(buses, len(row)).at[self.bus].min(jnp.where(self.regulating, row, len(row)))
        )
        return first[self.bus] == row

    def slack_shares(self, units: Generators, reference: Int[Array, " bus"]) -> Array:
        """Each unit's share of its island's imbalance.

        It goes by `participation`; in an island with none, by output; failing that, equally. Only
        the first of these gives a share to a fixed injection.
        """
        island = reference[self.bus]
        shares = jnp.zeros_like(self.p)
        responds = units.dispatchable | units.holds_voltage
        for weight in (1.0 * responds, self.p * responds, units.participation):
            weight = jnp.where(self.running & (weight > 0), weight, 0)
            total = jnp.zeros(len(reference)).at[island].add(weight)[island]
            shares = jnp.where(total > 0, weight / jnp.where(total > 0, total, 1), shares)
        return shares


def _share_by_range(
    q_min: Array, q_max: Array, regulating: Array, target: Array, buses: int
) -> tuple[Array, Array]:
    """Offsets and shares that put a controller's units at the same point of their ranges."""

    def total(values: Array) -> Array:
        return jnp.zeros(buses).at[target].add(jnp.where(regulating, values, 0))[target]

    finite_min, finite_max = (jnp.where(jnp.isfinite(q), q, 0) for q in (q_min, q_max))
    reach = total(jnp.abs(finite_min) + jnp.abs(finite_max)) + _UNLIMITED
    low = jnp.where(jnp.isfinite(q_min), finite_min, -reach)
    span = jnp.maximum(jnp.where(jnp.isfinite(q_max), finite_max, reach) - low, 0)
    weight = jnp.where(total(span) > 0, span, 1)
    share = jnp.where(regulating, weight / jnp.where(regulating, total(weight), 1), 0)
    return jnp.where(regulating, low - share * total(low), 0), share
