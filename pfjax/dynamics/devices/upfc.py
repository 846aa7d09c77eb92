"""A series source of any phase, and the UPFC with its DC link, (5.186) to (5.192).

The book gives no regulators, so these are ours. Each source is a phasor in the frame of a
phase-locked loop on the from bus, which keeps the network linear in a fault.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pfjax.dynamics.blocks import Limited, magnitude, phase_tracker
from pfjax.dynamics.devices.base import AbstractDeviceModel, Regulation, added_in_series, floored
from pfjax.dynamics.model import State
from pfjax.grid.elements import Values
from pfjax.grid.table import table, value

_LOW_VOLTAGE = 0.5  # a set point of power asks for no more current than it does here
_EMPTY = 0.1  # a DC voltage


def _within(phasor: Array, radius: Array) -> Array:
    return phasor * radius / floored(phasor, radius)


def _phasor(x: State, name: str) -> Array:
    return jax.lax.complex(x[f"{name}_direct"], x[f"{name}_quadrature"])


def _parts(name: str, phasor: Array) -> State:
    return {f"{name}_direct": phasor.real, f"{name}_quadrature": phasor.imag}


@table
class SeriesSourceRegulator(AbstractDeviceModel):
    """An integrator from the error of a series source's current to its voltage, with the time `t`.

    `step` is added to the order of active power. `t_phase` is the phase-locked loop's lag.
    """

    kind = "series_source"

    t: Values = value("s", default=0.2, doc="Integrator time")
    t_phase: Values = value("s", default=0.02, doc="Lag of the phase-locked loop")
    step: Values = value("pu", default=0.0, doc="Added to the active power set point")

    states: ClassVar[tuple[str, ...]] = ("phase", "series_direct", "series_quadrature")
    angles = ("phase",)
    positive: ClassVar[tuple[str, ...]] = ("t", "t_phase")

    def initialise(self, v: Array, point: Any, omega: float) -> tuple[State, Any]:
        (regulation, x), device = Regulation.of(point, v), point.rows.device
        # Against the rating, the integrator rests beyond it by the error that is left.
        beyond = 1 + x["strain"] * magnitude(device.line.z)
        states = _parts("series", _phasor(x, "v") * beyond)
        states["phase"] = jnp.angle(device.line.sending(v))
        return states, (regulation, self._series(states, point, v, 1.0, 0.0)[0])

    def evaluate(self, x: State, reference: Any, v: Array, omega: float) -> tuple[State, Array]:
        regulation, offset = reference
        rates, _, current = self._line(x, regulation.solved, offset, v, 1.0)
        return rates, added_in_series(regulation.solved.rows.device.line, v, current)

    def _series(self, x: State, solved: Any, v: Array, vdc: Any, step: Any) -> tuple[Array, ...]:
        """The voltage that is too much, the source at a DC voltage of 1, and the current."""
        device, frame = solved.moved("p_set", step), jnp.exp(1j * x["phase"])
        source = _within(_phasor(x, "series"), device.v_max)
        current = device.line.current(v, source * vdc * frame)
        ordered = (device.p_set - 1j * device.q_set) * v[1] / floored(v[1], _LOW_VOLTAGE) ** 2
        excess = (current - ordered) * device.line.z / frame + _phasor(x, "series") - source
        return jnp.where(device.control == "flow", excess, 0), source * frame, current

    def _line(self, x: State, solved: Any, offset: Array, v: Array, vdc: Any) -> tuple[Any, ...]:
        """The rates of the series side, its source at a DC voltage of 1, and its current."""
        excess, source, current = self._series(x, solved, v, vdc, self.step)
        turning = phase_tracker(x["phase"], solved.rows.device.line.sending(v), self.t_phase)
        return _parts("series", (offset - excess) / self.t) | {"phase": turning}, source, current


@table
class UPFCRegulator(SeriesSourceRegulator):
    """A UPFC: `SeriesSourceRegulator` with a DC link of the time constant `tu` and a shunt source.

    Both sources are proportional to the DC voltage, and the shunt one reaches `e_max` times it.
    Through the lag `t_shunt` it draws a reactive current that integrates the voltage error by
    `ki`, and an active one that feeds the series source, with the gain `k_dc` on the DC voltage.
    """

    kind = "upfc"

    tu: Values = value("s", default=0.1, doc="Time constant of the DC link")
    ki: Values = value("1/s", default=100.0, doc="Integral gain on voltage")
    k_dc: Values = value(default=2.0, doc="Gain on the DC voltage")
    t_shunt: Values = value("s", default=0.005, doc="Lag of the shunt current")
    e_max: Values = value("pu", default=2.0, doc="Greatest shunt source over DC voltage")

    states = (*SeriesSourceRegulator.states, "shunt_direct", "shunt_quadrature", "i_shunt", "vdc")
    positive = ("t", "t_phase", "tu", "t_shunt", "e_max")

    def initialise(self, v: Array, point: Any, omega: float) -> tuple[State, Any]:
        x, (regulation, offset) = super().initialise(v, point, omega)
        *_, reactive, active = regulation.solved.x
        _, source, current = self._series(x, point, v, 1.0, 0.0)
        fed = (source * jnp.conj(current)).real
        x |= _parts("shunt", self._behind(x, point.rows.device, v, active + 1j * reactive))
        losses = active - fed / floored(v[0], _LOW_VOLTAGE)
        return x | {"i_shunt": reactive, "vdc": 1.0}, (regulation, offset, losses)

    def evaluate(self, x: State, reference: Any, v: Array, omega: float) -> tuple[State, Array]:
        (regulation, offset, losses), vdc = reference, x["vdc"]
        device = regulation.solved.rows.device
        rates, series, current = self._line(x, regulation.solved, offset, v, vdc)
        shunt = _phasor(x, "shunt") * jnp.exp(1j * x["phase"])
        drawn = (v[0] - shunt * vdc) / (device.r_shunt + 1j * device.x_shunt)
        charging, feeding = (shunt * jnp.conj(drawn)).real, (series * jnp.conj(current)).real
        rates["vdc"] = Limited((charging - feeding) / self.tu, 0.0, jnp.inf)

        active = losses + feeding * vdc / floored(v[0], _LOW_VOLTAGE) + self.k_dc * (1 - vdc)
        wanted = self._behind(x, device, v, active + 1j * x["i_shunt"]) / jnp.maximum(vdc, _EMPTY)
        rates |= _parts("shunt", (_within(wanted, self.e_max) - _phasor(x, "shunt")) / self.t_shunt)
        error = regulation.errors(device, {"i_shunt": x["i_shunt"]}, v)["i_shunt"]
        rates["i_shunt"] = regulation.limited("i_shunt", -self.ki * error)
        return rates, added_in_series(device.line, v, current).at[0].add(-drawn)

    def _behind(self, x: State, device: Any, v: Array, current: Array) -> Array:
        """The shunt source that draws this current, which is counted from the bus's voltage."""
        seen = v[0] * jnp.exp(-1j * x["phase"])
        current *= seen / floored(seen, _LOW_VOLTAGE)
        return seen - (device.r_shunt + 1j * device.x_shunt) * current
