"""The equations of units that hold a voltage. Each has one extra node, for its own unknowns."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from pfjax.devices.controls import magnitude
from pfjax.threephase.controlled import Machines, RegulatingGenerators
from pfjax.threephase.elements import ABSENT
from pfjax.threephase.limits import Range, next_binding
from pfjax.threephase.phasors import BALANCED, pairs, phase_matrix, phasors, times, to_sequences


class Unit(NamedTuple):
    """A regulating generator. Its terminals are from nodes, to nodes, and a node that holds Q."""

    weights: Float[Array, " terminal"]
    running: Bool[Array, " port"]
    p: Array
    vm_set: Array
    q_range: Range
    binding: Array

    def voltages(self, x: Float[Array, "terminal 2"]) -> Complex[Array, " port"]:
        """The voltage across each port, or 1 if it is not running."""
        v_from, v_to = (phasors(x[:-1]) * self.weights).reshape(2, -1)
        return jnp.where(self.running, v_from - v_to, 1)

    def error(self, x: Float[Array, "terminal 2"]) -> Array:
        """The mean voltage less its target."""
        excess = jnp.where(self.running, magnitude(self.voltages(x)) - self.vm_set, 0)
        return excess.sum() / jnp.maximum(self.running.sum(), 1)

    def power(self, x: Float[Array, "terminal 2"]) -> Array:
        """The power out of all its ports."""
        return (self.p + 1j * x[-1, 0]) * self.running.sum()

    def next_binding(self, x: Float[Array, "terminal 2"]) -> Array:
        """The limit that should bind, at a solution."""
        violated = self.q_range.side(x[-1, 0]) * self.running.any()
        return next_binding(self.binding, violated, self.error(x))


def unit_residuals(x: Float[Array, "terminal 2"], unit: Unit) -> Float[Array, "terminal 2"]:
    """The current into each terminal, and then the control's equation."""
    q = x[-1, 0]
    delivered = jnp.where(unit.running, jnp.conj((unit.p + 1j * q) / unit.voltages(x)), 0)
    control = jnp.where(unit.binding == 0, unit.error(x), unit.q_range.excess(q, unit.binding))
    currents = unit.weights * jnp.concatenate([-delivered, delivered])
    return pairs(jnp.append(currents, control))


def units_of(
    rows: RegulatingGenerators, weights: Array, running: Array, binding: Array
) -> tuple[Unit, Array]:
    """The parameters of every regulating generator, and which of its own unknowns are free."""
    ports, limits = running[:, None] & (rows.from_node != ABSENT), Range.of(rows.q_min, rows.q_max)
    free = running[:, None] & jnp.array([True, False])
    return Unit(weights, ports, rows.p, rows.vm_set, limits, binding), free


class Machine(NamedTuple):
    """A machine. Its terminals are phases a, b, c and a node that holds phase a's EMF."""

    y: Complex[Array, "3 3"]
    slack: Array
    p: Array
    vm_set: Array
    va_set: Array
    q_range: Range
    binding: Array

    def delivered(self, x: Float[Array, "4 2"]) -> Complex[Array, " 3"]:
        """The current out of each phase."""
        return times(self.y, phasors(x[3]) * BALANCED - phasors(x[:3]))

    def power(self, x: Float[Array, "4 2"]) -> Complex[Array, " 3"]:
        """The power out of each phase."""
        return phasors(x[:3]) * self.delivered(x).conj()

    def air_gap_power(self, x: Float[Array, "4 2"]) -> Array:
        """The mean over the phases of the real power out of the EMF."""
        return (phasors(x[3]) * BALANCED * self.delivered(x).conj()).real.mean()

    def first_guess(self, x: Float[Array, "4 2"]) -> Array:
        """The EMF at which no positive-sequence current flows."""
        return to_sequences(phasors(x[:3]))[1]

    def next_binding(self, x: Float[Array, "4 2"]) -> Array:
        """The limit that should bind, at a solution."""
        limited = ~self.slack & (self.y[0, 0] != 0)
        violated = self.q_range.side(self.power(x).mean().imag) * limited
        error = magnitude(to_sequences(phasors(x[:3]))[1]) - self.vm_set
        return next_binding(self.binding, violated, error)


def machine_residuals(x: Float[Array, "4 2"], machine: Machine) -> Float[Array, "4 2"]:
    """The current into each phase, and then the two equations that fix the EMF."""
    positive, power = to_sequences(phasors(x[:3]))[1], machine.power(x).mean()
    reactive = jnp.where(
        machine.binding == 0,
        magnitude(positive) - machine.vm_set,
        machine.q_range.excess(power.imag, machine.binding),
    )
    as_slack = positive - machine.vm_set * jnp.exp(1j * machine.va_set)
    control = jnp.where(machine.slack, as_slack, power.real - machine.p + 1j * reactive)
    return pairs(jnp.append(-machine.delivered(x), control))


def machines_of(
    rows: Machines, weights: Array, running: Array, binding: Array
) -> tuple[Machine, Array]:
    """The parameters of every machine, and whether its EMF is free."""
    y = phase_matrix(jnp.where(running[:, None], 1 / (rows.r + 1j * rows.x), 0) * jnp.ones(3))
    limits, slack = Range.of(rows.q_min, rows.q_max), jnp.asarray(rows.slack)
    return Machine(y, slack, rows.p, rows.vm_set, rows.va_set, limits, binding), running[:, None]
