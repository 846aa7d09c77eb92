"""The equations of one phase of a STATCOM, SSSC, UPFC or HVDC link.

The terminals are the from node, the to node, and a node for each of the two source voltages.
Each source has an equation for real power and one for its control, which a limit may replace.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from pfjax.devices.controls import magnitude
from pfjax.threephase.controlled import ConverterKind, Converters
from pfjax.threephase.limits import Range, next_binding
from pfjax.threephase.phasors import pairs, phasors

Terminals = Float[Array, "4 2"]
Pair = Complex[Array, " 2"]


class Flows(NamedTuple):
    """What a converter's two sources do."""

    drawn: Pair  # the current from each node
    delivered: Pair  # the power that each source's branch puts into its node
    output: Pair  # of the sources themselves
    through: Array  # the power where the targets are measured


class Converter(NamedTuple):
    """One row of `Converters`. A source that is missing or off has y = 0."""

    y: Pair
    in_series: Array
    measured_at_from: Array
    passive: Array  # an SSSC without storage
    p: Array
    holds_vm: Bool[Array, " 2"]
    vm_set: Array
    q_set: Array
    e_range: Range
    q_range: Range
    dc_loss: Array  # over the square of the power sent
    binding: Array

    def flows(self, x: Terminals) -> Flows:
        """The currents and powers at these voltages."""
        v, e = phasors(x[:2]), phasors(x[2:])
        first = self.y[0] * (e[0] - v[0])
        second = self.y[1] * jnp.where(self.in_series, v[0] - v[1] - e[1], e[1] - v[1])
        currents, passing = jnp.stack([first, second]), jnp.where(self.in_series, second, 0)
        delivered = v * currents.conj()
        taken = jnp.where(self.in_series, v[0] * second.conj(), -delivered[0])
        return Flows(
            jnp.stack([passing - first, -second]),
            delivered,
            e * jnp.stack([first, second - 2 * passing]).conj(),
            jnp.where(self.measured_at_from, taken, delivered[1]),
        )

    def reactive_power(self, flows: Flows) -> Float[Array, " 2"]:
        """The Q that each source's target and limits speak of."""
        second = jnp.where(self.in_series, flows.through, flows.delivered[1])
        return jnp.stack([flows.delivered[0], second]).imag

    def errors(self, x: Terminals) -> Float[Array, " 2"]:
        """What each source controls, less its target."""
        flows = self.flows(x)
        error = jnp.where(
            self.holds_vm,
            magnitude(phasors(x[:2])) - self.vm_set,
            self.reactive_power(flows) - self.q_set,
        )
        return jnp.where(self.passive, flows.through.real - self.p, error)

    def real_power_errors(self, x: Terminals) -> Float[Array, " 2"]:
        """The balance of the DC side and the target for P, each at the source that can meet it."""
        flows = self.flows(x)
        sent = -flows.output[0].real
        balance = sent - self.dc_loss * sent**2 - flows.output[1].real
        errors = jnp.stack([balance, flows.through.real - self.p])
        swapped = self.passive | (self.measured_at_from & ~self.in_series)
        return jnp.where(swapped, errors[::-1], errors)

    def series_sense(self, x: Terminals) -> Array:
        """1 if a larger series voltage, at its angle, raises what it controls, else -1."""
        alignment = phasors(x[1]) * phasors(x[3]).conj()
        return jnp.sign(jnp.where(self.passive, alignment.imag, -alignment.real))

    def next_binding(self, x: Terminals) -> Array:
        """The limits that should bind, at a solution."""
        e_side = self.e_range.side(magnitude(phasors(x[2:])))
        q_side = self.q_range.side(self.reactive_power(self.flows(x)))
        violated = jnp.where(e_side != 0, 2 * e_side, q_side) * (self.y != 0)
        by_series_voltage = jnp.array([False, True]) & self.in_series & (abs(self.binding) == 2)
        error = self.errors(x) * jnp.where(by_series_voltage, self.series_sense(x), 1)
        return next_binding(self.binding, violated, error)

    def first_guess(self, x: Terminals) -> Pair:
        """Source voltages at which no shunt current flows, and the series target is met."""
        v = phasors(x[:2])
        target = self.p + 1j * jnp.where(self.holds_vm[1], 0, self.q_set[1])
        drop = jnp.conj(target / v[1]) / self.y[1]
        return jnp.stack([v[0], jnp.where(self.in_series, v[0] - v[1] - drop, v[1])])


def converter_residuals(x: Terminals, converter: Converter) -> Terminals:
    """The current from each node, and then each source's two equations."""
    flows, binding = converter.flows(x), converter.binding
    limited = jnp.where(
        abs(binding) == 2,
        converter.e_range.excess(magnitude(phasors(x[2:])), binding),
        converter.q_range.excess(converter.reactive_power(flows), binding),
    )
    control = jnp.where(binding == 0, converter.errors(x), limited)
    equations = jnp.stack([converter.real_power_errors(x), control], axis=-1)
    return jnp.concatenate([pairs(flows.drawn), equations])


def in_series(rows: Converters) -> np.ndarray:
    """The rows whose second source is in series."""
    return np.isin(rows.kind, [ConverterKind.SSSC, ConverterKind.UPFC])


def converters_of(
    rows: Converters, weights: Array, running: Array, binding: Array
) -> tuple[Converter, Array]:
    """The parameters of every converter, and which of their sources are free."""
    running = running[:, None] & (rows.kind[:, None] != [ConverterKind.SSSC, ConverterKind.STATCOM])
    converters = Converter(
        jnp.where(running, 1 / (rows.r + 1j * rows.x), 0),
        jnp.asarray(in_series(rows)),
        jnp.asarray(rows.measured_at_from & (rows.kind != ConverterKind.STATCOM)),
        jnp.asarray(~rows.storage & (rows.kind == ConverterKind.SSSC)),
        rows.p,
        jnp.broadcast_to(rows.holds_vm, running.shape),
        rows.vm_set,
        jnp.broadcast_to(rows.q_set, running.shape),
        Range.of(rows.e_min, rows.e_max),
        Range.of(rows.q_min, rows.q_max),
        rows.r_dc / rows.v_dc**2,
        binding,
    )
    return converters, running.reshape(-1, 1)
