"""Converters and PV buses during a run: with a lag, or at once and within their limits."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pfjax.devices.controls import magnitude
from pfjax.dynamics.blocks import clip, reciprocal
from pfjax.numerics.stepping.dae import AbstractUnits, Response, States
from pfjax.threephase.converters import Converter, Terminals
from pfjax.threephase.generation import Unit, unit_residuals
from pfjax.threephase.limits import Range
from pfjax.threephase.phasors import NO_LIMIT, pairs, phasors


def _within(error: Array, quantity: Array, limits: Range) -> Array:
    """Zero where the error is, or where the quantity is at the limit that the error pushes on."""
    return clip(error, quantity - limits.high, quantity - limits.low)


def limited_unit_residuals(x: Array, unit: Unit) -> Array:
    """A regulating generator's equations, with whichever limit binds at `x`."""
    return unit_residuals(x, unit).at[-1, 0].set(_within(unit.error(x), x[-1, 0], unit.q_range))


def _direction(v: Array) -> Array:
    return jnp.where(v == 0, 1, v) / jnp.where(v == 0, 1, magnitude(v))


def converter_states(x: Terminals) -> Float[Array, " 4"]:
    """Both sources' magnitudes, and the second one's phasor against the to node's angle."""
    e = phasors(x[2:])
    return jnp.append(magnitude(e), pairs(e[1] / _direction(phasors(x[1]))))


def _respond(device: Converter, lag: Array, state: Array, x: Terminals) -> tuple[Array, ...]:
    flows, now = device.flows(x), converter_states(x)
    real, errors = device.real_power_errors(x), device.errors(x)
    is_series = jnp.array([False, True]) & device.in_series
    e_range = device.e_range._replace(
        low=jnp.where(device.e_range.low > 0, device.e_range.low, -NO_LIMIT)
    )
    errors = _within(errors, device.reactive_power(flows), device.q_range)
    sense = jnp.where(is_series & (device.series_sense(x) < 0), -1, 1)
    at_once = sense * _within(sense * errors, now[:2], e_range)
    equations = jnp.stack([real, at_once], axis=-1)

    lagged = (lag > 0) & (device.y != 0) & ~device.passive
    z = jnp.where(lagged, 1 / jnp.where(lagged, device.y, 1), 0)
    # Over the impedance, an error of voltage and one of power are the same size.
    scale = jnp.where(device.holds_vm, 1, magnitude(z))
    shunt_rates = -errors * scale * (lagged & ~is_series)
    excess = real[1] + 1j * errors[1] * scale[1] * reciprocal(magnitude(z[1]))
    turning = z[1] * excess.conj() * reciprocal(magnitude(phasors(x[1])))
    outwards = _direction(phasors(state[2:]))
    at_limit = magnitude(phasors(state[2:])) >= e_range.high[1]
    turning -= jnp.where(at_limit, outwards * jnp.maximum((turning / outwards).real, 0), 0)
    rates = jnp.append(shunt_rates, pairs(turning) * device.in_series) * reciprocal(lag)

    behind = now - state
    following = jnp.where(is_series[:, None], behind[2:], jnp.stack([real, behind[:2]], axis=-1))
    flow = jnp.concatenate([pairs(flows.drawn), jnp.where(lagged[:, None], following, equations)])
    low, high = (
        jnp.append(jnp.where(lagged & ~is_series, limit, far), jnp.full(2, far))
        for limit, far in zip(e_range, (-NO_LIMIT, NO_LIMIT), strict=True)
    )
    return rates, low, high, flow


class ConverterUnits(AbstractUnits):
    """With a lag T, a shunt source follows T |E|' = Vref - |V|, and a series source
    T E' = -z conj((Sref - S) / V). The DC side's balance holds at every instant."""

    nodes: Int[Array, "converter 4"]
    devices: Converter
    lag: Float[Array, " converter"]

    def respond(self, x: States, v: Array) -> Response:
        return Response(*jax.vmap(_respond)(self.devices, self.lag, x, v))
