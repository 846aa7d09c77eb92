"""The regulators of TCSCs, phase shifters and SSSCs.

The book gives one for the TCSC alone. The others are ours: an integrator that brings the flow back
to its order, in `t` seconds if the voltages at both ends stood still.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.backend.compiling import is_tracing
from pfjax.dynamics.blocks import clip, magnitude
from pfjax.dynamics.devices.base import AbstractRegulator, Regulation, Solved, added_in_series
from pfjax.dynamics.devices.shunt import AbstractProportional
from pfjax.dynamics.model import State
from pfjax.errors import ElementError
from pfjax.grid.elements import Values
from pfjax.grid.model import Grid
from pfjax.grid.table import table, value

_SMALL = 0.01  # a flow or current, below which a regulator has little to act on


def _flow(solved: Solved, x: Array, v: Array) -> Array:
    """The active power that a device draws at its from end."""
    return solved.rows.device.equations(x, v)[0][0].real


@table
class AbstractFlowRegulator(AbstractRegulator):
    """An integrator on the active power of a branch."""

    order = "p_set"

    t: Values = value("s", default=1.0, doc="Integrator time")

    positive: ClassVar[tuple[str, ...]] = ("t",)

    def _gain(self, solved: Solved) -> Array:
        return magnitude(solved.rows.device.line.z) / self.t


@table
class TCPSTRegulator(AbstractFlowRegulator):
    """An integrator from the flow through a phase shifter to its angle, with the time `t`."""

    kind = "tcpst"
    states = ("angle",)


@table
class TCSCRegulator(AbstractFlowRegulator):
    """An integrator from the flow through a TCSC to its reactance, with the time `t`."""

    kind = "tcsc"
    states = ("x",)

    def _gain(self, solved: Solved) -> Array:
        device = solved.rows.device
        z = device.line.z + device.equivalent(solved.x)[0]
        return magnitude(z) / magnitude(solved.drawn[0].real + 1j * _SMALL) / self.t


@table
class TCSCSusceptanceRegulator(AbstractProportional):
    """The book's proportional regulator of a TCSC's susceptance -1/x (7.208).

    The flow falls as that rises, so `k` is negative for a flow from the from bus. It also acts on
    a TCSC whose setting the power flow holds fixed, within the same reach.
    """

    kind = "tcsc"

    def check(self, grid: Grid) -> None:
        super().check(grid)
        if not is_tracing(rows := grid.devices[self.kind]):
            low, high = (np.asarray(end)[self.device] for end in rows.reach())
            for row in np.flatnonzero((low <= 0) & (high >= 0))[:1]:
                message = f"{self.describe(grid, row)} can reach x = 0, which has no susceptance. "
                message += "Narrow x_min and x_max, or use TCSCRegulator."
                raise ElementError(message, type(self).__name__, int(row))

    def initialise(self, v: Array, point: Any, omega: float) -> tuple[State, Any]:
        device, (regulation, x) = point.rows.device, Regulation.of(point, v)
        flow, limited = _flow(point, regulation.solved.x, v), regulation.offset[0] == 0
        shortfall = jnp.where(limited & (device.control == "flow"), device.p_set - flow, 0)
        # Only a gain of the regulating sign is driven further into the limit.
        states, start = self._steady(-1 / x["x"], shortfall, self.k * flow < 0)
        return states, (point, start, flow, *(-1 / end for end in device.reach()))

    def evaluate(self, x: State, reference: Any, v: Array, omega: float) -> tuple[State, Array]:
        solved, start, initial, low, high = reference
        reactance = -1 / clip(self._output(x), low, high)[None]
        rates = self._rates(x, start, initial - _flow(solved, reactance, v), jnp.array(True))
        return rates, solved.injected(reactance, v)


@table
class SSSCRegulator(AbstractFlowRegulator):
    """An integrator from the flow through an SSSC to its voltage, with the time `t`.

    The voltage is in quadrature with an axis that follows the current through the lag `t_phase`.
    """

    kind = "sssc"

    t_phase: Values = value("s", default=0.02, doc="Lag of the phase-locked loop")

    states = ("v", "phase")
    angles = ("phase",)
    positive = ("t", "t_phase")

    def initialise(self, v: Array, point: Any, omega: float) -> tuple[State, Any]:
        (regulation, x), line = Regulation.of(point, v), point.rows.device.line
        axis, voltage = x["i_angle"] + jnp.angle(line.sending(v)), x["v"]
        current = line.current(v, 1j * voltage * jnp.exp(1j * axis))
        skew = (current * jnp.exp(-1j * axis)).imag
        return {"v": voltage, "phase": axis}, (regulation, skew)

    def evaluate(self, x: State, reference: Any, v: Array, omega: float) -> tuple[State, Array]:
        (regulation, skew), along = reference, jnp.exp(1j * x["phase"])
        device = regulation.solved.moved(self.order, self.step)
        line, current = device.line, device.line.current(v, 1j * x["v"] * along)
        facing = jnp.where(jnp.cos(regulation.solved.x[2]) < 0, -1, 1)
        error = facing * (line.drawn(v, current)[0].real - device.p_set) - regulation.offset[0]
        # The axis turns with the current's line, not its sense, so the flow may reverse.
        natural = (line.current(v) / along).real
        turning = ((current / along).imag - skew) * natural / (natural**2 + _SMALL**2)
        rates = {
            "v": regulation.limited("v", -self._gain(regulation.solved) * error),
            "phase": turning / self.t_phase,
        }
        return rates, added_in_series(line, v, current)
