"""A grid as a power-flow problem: its equations, and which unknowns are held at what."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfjax.grid.elements import BusKind
from pfjax.grid.islands import conducting, island_references, regulating
from pfjax.grid.model import Grid
from pfjax.grid.ties import STIFFNESS
from pfjax.network.balance import PowerBalance
from pfjax.network.device_system import DeviceSystem
from pfjax.network.element_powers import zip_loads
from pfjax.network.layout import Layout
from pfjax.network.reactive_limits import Sides, pinned_power, switch
from pfjax.network.regulation import Regulation, RegulatorState
from pfjax.network.shared_slack import SharedSlack
from pfjax.network.units import Units
from pfjax.numerics.roots.assembly import Elements
from pfjax.numerics.roots.bounded import Bounded
from pfjax.numerics.roots.equations import AbstractEquations, Held
from pfjax.numerics.roots.implicit import finite
from pfjax.numerics.roots.newton import Root
from pfjax.sparse.pattern import Vector

# The rounding error of a mismatch, for each unit of a bus's admittance. As in native/iterate.h.
_ROUNDING = 8 * float(jnp.finfo(jnp.float64).eps)


class Modes(NamedTuple):
    """The discrete part of a solution. A part is None where its controls are not in use."""

    side: Sides | None = None
    regulators: RegulatorState | None = None


class Powers(NamedTuple):
    """What the units supply beyond their schedule, and the losses."""

    p: Float[Array, " generator"]  # the slack at the unit's bus, or in its island if shared
    q: Float[Array, " generator"]  # by its whole controller
    losses: Float[Array, ""]


class Problem(eqx.Module):
    """Everything that a search needs. A dead bus holds its angle, and a magnitude of 0."""

    grid: Grid
    balance: PowerBalance
    units: Units
    reference: Int[Array, " bus"]  # of each bus's island, or -1
    holds_angle: Bool[Array, " bus"]
    controlled: Bool[Array, " bus"]  # units regulate its voltage, unless a limit binds
    vm_set: Float[Array, " bus"]
    limits: Float[Array, "bus 2"] | None
    slack_shares: Float[Array, " generator"] | None
    regulation: Regulation | None
    devices: DeviceSystem | None  # their unknowns are the last nodes

    @classmethod
    def of(
        cls, grid: Grid, layout: Layout, *, q_limits: bool = False, distributed_slack: bool = False
    ) -> Self:
        """Formulate the power flow of `grid`."""
        reference, closed = island_references(grid), conducting(grid)
        bus, dead = layout.bus[:, 0], reference < 0
        units = Units.of(grid, layout, reference)
        cluster = bus if layout.ties is None else layout.ties.clusters(closed, len(bus))
        controlled, vm_set = units.set_points(grid.generators.vm_set, cluster)
        is_slack = reference == bus
        if not distributed_slack:
            # Further slack buses of an island hold their angles too, unless tied to another.
            is_slack |= (grid.buses.kind == BusKind.SLACK) & regulating(grid)
            if layout.ties is not None:
                first = (
                    jnp.full_like(bus, len(bus)).at[cluster].min(jnp.where(is_slack, bus, len(bus)))
                )
                is_slack = first[cluster] == bus
        limits, shares, regulation = None, None, None
        if q_limits:
            unlimited = jnp.array([-jnp.inf, jnp.inf])
            limited = (controlled & ~dead)[:, None]
            exempt = is_slack & (not distributed_slack)
            units, limits = units.limited(grid, layout, exempt)
            limits = jnp.where(limited, limits, unlimited)
        if distributed_slack:
            shares = units.slack_shares(grid.generators, reference)
        if layout.regulators is not None:
            regulation = Regulation.of(grid, layout.regulators, closed, reference)
        return cls(
            grid,
            _balance(grid, layout, closed, units, vm_set),
            units,
            reference,
            is_slack | dead,
            controlled & ~dead,
            jnp.where(dead, 0, vm_set),
            limits,
            shares,
            regulation,
            DeviceSystem.of(grid, closed, reference) if grid.devices else None,
        )

    @property
    def layout(self) -> Layout:
        """The index arrays."""
        return self.balance.layout

    def initial_modes(self, pinned: Array | None = None) -> Modes:
        """Regulators at rest, and each unit at the limit that `pinned` gives, if it has one."""
        regulators = self.regulation.idle() if self.regulation else None
        if self.limits is None:
            return Modes(None, regulators)
        side = jnp.zeros(len(self.limits))
        if pinned is not None:
            side = jnp.sign(side.at[self.units.target].add(pinned))
        side = jnp.where(jnp.isfinite(pinned_power(side, self.limits)), side, 0)
        return Modes(side.astype(jnp.int8), regulators)

    def equations(self, modes: Modes) -> AbstractEquations:
        """The equations in these modes."""
        balance = self.balance
        if modes.side is not None:
            pinned = self._local(self._pinned_power(modes))
            generation = balance.generation + jnp.stack([jnp.zeros_like(pinned), pinned], axis=-1)
            balance = dataclasses.replace(balance, generation=generation)
        if self.regulation and modes.regulators:
            devices = (*balance.devices, self.regulation.elements(modes.regulators))
            balance = dataclasses.replace(balance, devices=devices)
        equations: AbstractEquations = balance
        if self.devices is not None and self.layout.devices is not None:
            equations = Bounded(balance, self.devices.elements(), self.layout.devices)
        if self.slack_shares is None:
            return equations
        bus, dead = self.layout.bus[:, 0], self.reference < 0
        weight = dead.astype(float).at[self.units.bus].add(self.slack_shares)
        return SharedSlack(equations, weight, jnp.where(dead, bus, self.reference))

    def holding_voltage(self, modes: Modes) -> Bool[Array, " bus"]:
        """The buses whose voltage units hold."""
        return self.controlled if modes.side is None else self.controlled & (modes.side == 0)

    def held(self, modes: Modes) -> Held:
        """Which unknowns are held in these modes. Regulators' settings all are."""
        layout, holding = self.layout, self.holding_voltage(modes)
        buses = jnp.stack([self.holds_angle, self._local(holding) | (self.reference < 0)], axis=-1)
        held = self._with_devices(buses, True)
        if layout.ties is not None:
            start, _, node = layout.ties.nodes.T
            held = held.at[node].set(self.reference[start, None] < 0)
        if layout.remote is not None:
            held = held.at[layout.remote.node, 1].set(~holding[layout.remote.bus])
        return held if self.devices is None else held.at[len(layout.order) :].set(False)

    def point(self, va: Array, vm: Array, devices: Array | None = None) -> Vector:
        """All the unknowns, from the buses' voltages. Those of devices are guessed if not given."""
        x = self._with_devices(jnp.stack([va, vm], axis=-1), 0.0)
        if self.devices is not None:
            devices = self.devices.start(va, vm) if devices is None else devices
            x = x.at[len(self.layout.order) :].set(devices.reshape(-1, 2))
        regulators = self.layout.regulators
        return x if regulators is None else regulators.with_file_settings(self.grid, x)

    def seen_by_devices(self, x: Vector) -> Array:
        """The devices' vector."""
        assert self.devices is not None
        return self.devices.vector(x[:, 0], x[:, 1], x[len(self.layout.order) :])

    def hold(self, x: Vector, modes: Modes) -> Vector:
        """`x` with each held unknown at its value."""
        given = self.point(self.grid.buses.va, self.vm_set, x[len(self.layout.order) :])
        if (remote := self.layout.remote) is not None:
            given = given.at[remote.node, 1].set(self._pinned_power(modes)[remote.bus])
        if self.regulation:
            given = self.regulation.with_settings(given, x)
        return jnp.where(self.held(modes), given, x)

    def switched(self, root: Root, modes: Modes, rounds: Array, cautious: Any = False) -> Sides:
        """Where each controller should be after this solution: at which limit, or regulating."""
        assert self.limits is not None and modes.side is not None
        error = root.x[: len(self.vm_set), 1] - self.vm_set
        return switch(modes.side, self._reactive_power(root), error, self.limits, rounds, cautious)

    def nearness_to_switch(self, root: Root, modes: Modes) -> Float[Array, " bus"]:
        """For each controller, a quantity that rises through 0 where it is pinned or released."""
        assert self.limits is not None and modes.side is not None
        q, error = self._reactive_power(root), root.x[: len(self.vm_set), 1] - self.vm_set
        beyond = jnp.maximum(q - self.limits[:, 1], self.limits[:, 0] - q)
        return jnp.where(modes.side == 0, beyond, modes.side * error)

    def powers(self, root: Root) -> Powers:
        """The powers that follow from a solution."""
        balance, units = self.balance, self.units
        vm, imbalance = root.x[: len(self.vm_set), 1], root.residual[: len(self.vm_set), 0]
        # The losses are what the buses send out. Unlike a sum of flows, that is cheap to pull back.
        drawn = jax.tree.map(finite, balance.loads[0]).at(vm[self.layout.load_bus[:, 0]])
        sent = imbalance + balance.generation[:, 0] - balance.shunts[:, 0] * vm**2
        slack_bus = units.bus if self.slack_shares is None else self.reference[units.bus]
        q = self._reactive_power(root)[units.target]
        losses = sent.sum() - drawn.sum()
        if self.devices is not None:
            losses -= self.devices.drawn_off_branches(self.seen_by_devices(root.x))
        return Powers(imbalance[slack_bus], q, losses)

    def outputs(self, powers: Powers, modes: Modes) -> tuple[Array, Array]:
        """Each unit's P and Q."""
        units, shares = self.units, self.slack_shares
        if shares is None:
            shares = units.first_on_bus(len(self.vm_set)) & self.holds_angle[units.bus]
        total = powers.q + self._local(self._pinned_power(modes))[units.target]
        p, q = units.p + shares * powers.p, units.q + units.q_offset + units.q_share * total
        if units.bends is not None and (remote := self.layout.remote) is not None:
            q = q.at[remote.unit].add(jax.vmap(jnp.interp)(total[remote.unit], *units.bends))
        return jnp.where(units.running, p, 0), jnp.where(units.running, q, 0)

    def tolerance(self, tol: Array) -> Float[Array, "node 1"]:
        """`tol`, or more at a bus where a tiny impedance makes rounding errors larger."""
        diagonal = self.balance.own_admittances()
        size = jnp.abs(diagonal.real) + jnp.abs(diagonal.imag)
        size = self._with_devices(size[:, None], 1.0)
        if (ties := self.layout.ties) is not None:
            size = size.at[ties.nodes].add(STIFFNESS)
        return jnp.maximum(tol, _ROUNDING * jnp.maximum(size, 1))

    def _reactive_power(self, root: Root) -> Float[Array, " bus"]:
        q, remote = root.residual[: len(self.vm_set), 1], self.layout.remote
        return q if remote is None else q.at[remote.bus].set(root.x[remote.node, 1])

    def _pinned_power(self, modes: Modes) -> Array:
        if modes.side is None or self.limits is None:
            return jnp.zeros(len(self.reference))
        return pinned_power(modes.side, self.limits)

    def _local(self, values: Array) -> Array:
        """Values by controller, with 0 for those that act through a group's node."""
        remote = self.layout.remote
        return values if remote is None else values.at[remote.bus].set(False)

    def _with_devices(self, buses: Array, fill: float) -> Array:
        added = len(self.layout.pattern.position) - len(buses)
        added += 0 if self.devices is None else self.devices.placement.size // 2
        return jnp.pad(buses, ((0, added), (0, 0)), constant_values=fill) if added else buses


def _balance(
    grid: Grid, layout: Layout, closed: Array, units: Units, vm_set: Array
) -> PowerBalance:
    buses, shunts = len(grid.buses), grid.shunts
    admittances, susceptances = grid.branches.admittances(), shunts.b
    devices: tuple[Elements, ...] = ()
    if layout.ties is not None:
        devices += (layout.ties.elements(closed),)
    if layout.remote is not None:
        devices += layout.remote.elements(units.q_offset, units.q_share, units.bends, vm_set)
    if layout.regulators is not None:
        admittances, susceptances, moving = layout.regulators.take_over(grid, closed)
        devices += moving
    to_ground = jnp.where(shunts.in_service[:, None], jnp.stack([shunts.g, susceptances], -1), 0)
    to_ground = jnp.zeros((buses, 2)).at[layout.shunt_bus].add(to_ground)
    if (grid.branches.open_end != "").any():
        y = grid.branches.open_end_admittances()
        to_ground = to_ground.at[layout.branch_ends].add(jnp.stack([y.real, y.imag], axis=-1))
    return PowerBalance(
        layout,
        grid.branches.replace(closed=closed),
        admittances,
        zip_loads(grid.loads),
        to_ground,
        units.generation(buses),
        devices,
    )
