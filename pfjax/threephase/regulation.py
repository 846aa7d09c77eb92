"""The moves of step-voltage regulators and capacitor controls, as OpenDSS's static mode makes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from pfjax.sparse.pattern import Vector
from pfjax.threephase.controlled import Measure, Reversal, Sensing
from pfjax.threephase.elements import ABSENT
from pfjax.threephase.layout import branch_rows
from pfjax.threephase.model import ThreePhaseGrid
from pfjax.threephase.network import Network
from pfjax.threephase.phasors import phasors

_APPROACH = 0.7  # a regulator moves this share of the way, so that regulators in series settle


class Positions(NamedTuple):
    """What the controls move."""

    tap: Float[Array, "transformer winding"]
    shunt_in_service: Bool[Array, " shunt"]
    regulator_reversed: Bool[Array, " regulator"]

    @classmethod
    def of(cls, grid: ThreePhaseGrid) -> "Positions":
        """As the grid has them."""
        units = grid.transformers
        tap = jnp.broadcast_to(units.tap, units.from_node.shape)
        return cls(tap, grid.shunts.in_service, grid.regulators.reversed)


class _Meters(NamedTuple):
    """A solution as the controls see it."""

    v: Complex[Array, " node"]
    nodes: Array
    currents: Complex[Array, "branch terminal"]

    def at(self, nodes: np.ndarray) -> Array:
        return jnp.where(nodes >= 0, self.v[nodes], 0)

    def flow(self, branches: np.ndarray, nodes: Any) -> Array:
        """For each control, the current from each of its nodes into its branches together."""
        currents = jnp.where((branches >= 0)[:, :, None], self.currents[branches], 0)
        touching = self.nodes[branches][:, None] == nodes[:, :, None, None]
        return jnp.where(touching, currents[:, None], 0).sum(axis=(2, 3))


def next_positions(grid: ThreePhaseGrid, network: Network, x: Vector) -> Positions:
    """The positions after the quickest of the controls that want to act have done so."""
    branches = network.groups.branches
    meters = _Meters(phasors(x), branches.nodes, phasors(branches.residuals(x)))
    tap, in_service, backward = Positions.of(grid)
    regulators, controls, shunts = grid.regulators, grid.capacitor_controls, grid.shunts
    tap_delay = switch_delay = jnp.array([jnp.inf])
    if len(regulators):
        present = tap[regulators.units[:, 0], regulators.tap_winding]
        wanted, backward = _wanted_taps(grid, meters, present)
        moves = (jnp.abs(wanted - present) > 1e-9) & network.fed[regulators.from_node.max(axis=1)]
        tap_delay = jnp.where(moves & regulators.in_service, regulators.delay, jnp.inf)
    if len(controls):
        member = shunts.control == np.arange(len(controls))[:, None]
        steps = (member * in_service * shunts.step).max(axis=1)
        change = _wanted_switching(grid, meters, steps > 0, steps < (member * shunts.step).max(1))
        delay = jnp.where(change > 0, controls.delay_on, controls.delay_off)
        switch_delay = jnp.where((change != 0) & controls.in_service, delay, jnp.inf)
    soonest = jnp.minimum(tap_delay.min(), switch_delay.min())

    def acts(delay: Array) -> Array:
        return (delay == soonest) & (soonest < jnp.inf)

    if len(regulators):
        row, port = np.nonzero(regulators.units >= 0)
        units = jnp.where(acts(tap_delay)[row], regulators.units[row, port], len(tap))
        tap = tap.at[units, regulators.tap_winding[row]].set(wanted[row], mode="drop")
    if len(controls):
        switched = (shunts.control >= 0) & acts(switch_delay)[shunts.control]
        in_service = jnp.where(
            switched, shunts.step <= (steps + change)[shunts.control], in_service
        )
    return Positions(tap, in_service, backward)


def _sensed_port(sizes: Array, present: np.ndarray, sensing: np.ndarray) -> Array:
    highest = jnp.where(present, sizes, -jnp.inf).argmax(axis=1)
    lowest = jnp.where(present, sizes, jnp.inf).argmin(axis=1)
    extreme = jnp.where(sensing == Sensing.HIGHEST, highest, lowest)
    return jnp.where(sensing >= 0, sensing, extreme)


def _sensed_size(values: Array, present: np.ndarray, sensing: np.ndarray) -> Array:
    sizes = jnp.abs(values)
    one = sizes[np.arange(len(sizes)), _sensed_port(sizes, present, sensing)]
    mean = (sizes * present).sum(axis=1) / present.sum(axis=1).clip(1)
    return jnp.where(sensing == Sensing.MEAN, mean, one)


def _wanted_taps(grid: ThreePhaseGrid, meters: _Meters, tap: Array) -> tuple[Array, Array]:
    """Each regulator's next tap, and whether it takes the flow to be reversed."""
    rows, each = grid.regulators, np.arange(len(grid.regulators))
    is_unit, windings = rows.units >= 0, (rows.units.clip(0), rows.winding[:, None])
    branches = np.where(is_unit, rows.units + branch_rows(grid, "transformers").start, ABSENT)
    starts = np.where(is_unit, grid.transformers.from_node[windings], ABSENT)
    ends = np.where(is_unit, grid.transformers.to_node[windings], ABSENT)
    inward = meters.flow(branches, starts)
    # A return node counts once, and only if it is no other winding's start.
    returns = np.where((ends[:, :, None] == starts[:, None]).any(2) | (ends < 0), ABSENT, ends)
    returns[:, 1:][returns[:, 1:] == returns[:, :1]] = ABSENT
    power = meters.at(starts) * inward.conj()
    power += meters.at(returns) * meters.flow(branches, returns).conj()
    backward = power.real.sum(axis=1) > jnp.where(rows.reversed, -1, 1) * rows.p_reverse
    backward &= rows.in_service & (rows.reversal != Reversal.IGNORE)
    other_side = backward & (rows.reversal == Reversal.REVERSE)

    def setting(column: Array) -> Array:
        return jnp.where(backward, column[:, -1], column[:, 0])

    voltages = meters.at(rows.from_node) - meters.at(rows.to_node)
    port = _sensed_port(jnp.abs(voltages), is_unit, rows.sensing)
    v, i = voltages[each, port], inward[each, port]
    compensated = jnp.where(
        setting(rows.z) == 0,
        jnp.abs(v + setting(rows.r + 1j * rows.x) * i),
        jnp.abs(v) - setting(rows.z) * jnp.abs(i),
    )
    shortfall = setting(rows.vm_set) - compensated / jnp.where(other_side, tap, 1)
    boost = jnp.where(jnp.abs(shortfall) > setting(rows.band) / 2, shortfall, 0)
    boost = jnp.where(jnp.abs(v) > rows.vm_limit, rows.vm_limit - jnp.abs(v), boost)
    needed = boost * rows.gain * jnp.where(other_side | (rows.winding != rows.tap_winding), -1, 1)
    needed = jnp.where(backward & (rows.reversal == Reversal.NEUTRAL), 1 - tap, needed)
    needed = jnp.round(needed / rows.tap_step) * rows.tap_step
    steps = jnp.trunc(_APPROACH * jnp.abs(needed) / rows.tap_step).clip(1).clip(0, rows.most_steps)
    room = jnp.where(needed > 0, tap < rows.tap_max, tap > rows.tap_min)
    moved = jnp.clip(tap + jnp.sign(needed) * steps * rows.tap_step, rows.tap_min, rows.tap_max)
    return jnp.where(room & (needed != 0) & (steps > 0), moved, tap), backward


def _wanted_switching(
    grid: ThreePhaseGrid, meters: _Meters, any_on: Array, any_off: Array
) -> Array:
    """1 to add a step, -1 to drop one, else 0."""
    rows = grid.capacitor_controls
    first = np.array([branch_rows(grid, table).start for table in rows.flow_table])
    inward = meters.flow(np.where(rows.rows >= 0, rows.rows + first[:, None], -1), rows.flow_node)
    power = (meters.at(rows.flow_node) * inward.conj()).sum(axis=1)
    voltages = meters.at(rows.from_node) - meters.at(rows.to_node)
    vm = _sensed_size(voltages, rows.from_node != ABSENT, rows.voltage_sensing)
    factor = jnp.where(power == 0, 1, jnp.abs(power.real) / jnp.abs(power))
    measured = jnp.stack(
        [
            _sensed_size(inward, rows.flow_node != ABSENT, rows.current_sensing),
            vm,
            power.imag,
            jnp.where(power.imag < 0, 2 - factor, factor),
        ]
    )[rows.measure, np.arange(len(rows))]
    rising = np.where(np.isin(rows.measure, [Measure.CURRENT, Measure.REACTIVE_POWER]), 1, -1)
    enough = (rows.measure != Measure.POWER_FACTOR) | (power.imag > rows.q_least)
    add = any_off & (rising * (measured - rows.on) > 0) & enough
    drop = any_on & (rising * (measured - rows.off) < 0)
    change = jnp.where(drop, -1, add.astype(int))
    change = jnp.where(~any_on & (vm < rows.vm_min), 1, change)
    return jnp.where(any_on & (vm > rows.vm_max), -1, change)
