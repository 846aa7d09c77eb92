"""The regulators of SVCs and STATCOMs. Equations are those of Wang, Song and Irving."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.dynamics.blocks import clip, lag, lead_lag, magnitude
from pfjax.dynamics.devices.base import (
    AbstractDeviceModel,
    AbstractRegulator,
    Regulation,
)
from pfjax.dynamics.model import State
from pfjax.grid.elements import Values
from pfjax.grid.model import Grid
from pfjax.grid.table import table, value


@table
class AbstractProportional(AbstractDeviceModel):
    """A susceptance from the gain `k`, a lag `t` and a lead-lag, with a limit on the output."""

    k: Values = value(doc="Gain")
    t: Values = value("s", default=0.1, doc="Lag")
    t1: Values = value("s", default=0.0, doc="Lead-lag's lead")
    t2: Values = value("s", default=0.0, doc="Lead-lag's lag")
    step: Values = value("pu", default=0.0, doc="Added to the set point")

    states = ("amplifier", "lead")
    positive = ("t",)

    def _steady(self, b: Array, shortfall: Array, regulates: Array) -> tuple[State, Array]:
        """The states and their value, which is beyond `b` if a limit leaves a `shortfall`."""
        start = b + jnp.where(regulates, self.k * shortfall, 0)
        return dict.fromkeys(self.states, start), start

    def _output(self, x: State) -> Array:
        return lead_lag(x["lead"], x["amplifier"], self.t1, self.t2)[0]

    def _rates(self, x: State, start: Array, fall: Array, regulates: Array) -> State:
        """`fall` is how far the regulated quantity is below its initial value."""
        _, amplifier = lag(x["amplifier"], start + self.k * (fall + self.step), self.t)
        _, lead = lag(x["lead"], x["amplifier"], self.t2)
        rates = {"amplifier": amplifier, "lead": lead}
        return {name: jnp.where(regulates, rate, 0) for name, rate in rates.items()}


@table
class SVCRegulator(AbstractProportional):
    """An SVC's proportional voltage regulator (7.197), with the lead-lag (1 + s t1) / (1 + s t2).

    The susceptance lies behind a transformer `xt`. The device's limits are those seen at its bus.
    """

    kind = "svc"

    k: Values = value(default=100.0, doc="Gain, or 1 / slope")
    xt: Values = value("pu", default=0.0, doc="Transformer reactance")

    @classmethod
    def typical(cls, grid: Grid, rows: np.ndarray) -> Self:
        slope = grid.devices[cls.kind].slope[rows]
        return cls(device=rows, k=1 / jnp.where(slope > 0, slope, 0.01))

    def initialise(self, v: Array, point: Any, omega: float) -> tuple[State, Any]:
        regulation, x = Regulation.of(point, v)
        (low, high), error = regulation.limits("b"), regulation.errors(point.rows.device, x, v)["b"]
        b, low, high = (each / (1 + self.xt * each) for each in (x["b"], low, high))
        states, start = self._steady(b, -error, low < high)
        return states, (point, start, magnitude(v[-1]), low, high)

    def evaluate(self, x: State, reference: Any, v: Array, omega: float) -> tuple[State, Array]:
        solved, start, vm, low, high = reference
        b = clip(self._output(x), low, high)
        current = solved.injected(
            (b / (1 - self.xt * b))[None], v, 1.0
        )  # an admittance at any voltage
        return self._rates(x, start, vm - magnitude(v[-1]), low < high), current


@table
class STATCOMRegulator(AbstractRegulator):
    """An integrator from a STATCOM's voltage error to its current. The book gives no regulator.

    Below `vm_min` the current falls with the voltage, or a faulted network might have no solution.
    """

    kind, order = "statcom", "vm_set"

    ki: Values = value("1/s", default=200.0, doc="Integral gain on voltage")
    vm_min: Values = value("pu", default=0.4, doc="Below it, current falls with voltage")

    states = ("i",)
    positive = ("vm_min",)
