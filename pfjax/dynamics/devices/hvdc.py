"""HVDC: a two-terminal link with its controls, (7.219) to (7.228), and converters as injections."""

from math import pi
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph
from jaxtyping import Array

from pfjax.devices import DCLines, bridge
from pfjax.dynamics.blocks import Limited, clip, lag, limited_lag, magnitude, reciprocal
from pfjax.dynamics.devices.base import (
    AbstractDeviceModel,
    AbstractRegulator,
    Solved,
    floored,
    injected_for,
)
from pfjax.dynamics.model import State
from pfjax.errors import ElementError
from pfjax.grid.elements import Rows, Values
from pfjax.grid.model import Grid
from pfjax.grid.table import label, table, value
from pfjax.powerflow.solution import PowerFlowSolution
from pfjax.sparse.ordering import adjacency


def two_terminal_links(grid: Grid) -> dict[int, int]:
    """The inverter of each rectifier that has no other converter on its DC grid."""
    ends = {kind: rows.dc_buses() for kind, rows in grid.devices.items() if rows.dc_terminals}
    ids, nodes = np.unique(np.vstack([e[:, [0, -1]] for e in ends.values()]), return_inverse=True)
    first, last = nodes.reshape(-1, 2).T
    graph = adjacency(first, last, len(ids))
    part = scipy.sparse.csgraph.connected_components(graph)[1]
    parts = {kind: part[np.searchsorted(ids, each[:, 0])] for kind, each in ends.items()}
    counts = np.bincount(np.concatenate([parts[k] for k in parts if k != DCLines.kind]))
    own, inverter = parts["lcc"], grid.devices["lcc"].inverter
    pairs = (own[:, None] == own) & ~inverter[:, None] & inverter & (counts[own] == 2)
    return {int(one): int(other) for one, other in np.argwhere(pairs)}


class Link(NamedTuple):
    """What a link keeps from the power flow."""

    rectifier: Solved
    inverter: Solved
    r_line: Array
    orders: Any = None  # of the current, the power, and what the inverter holds


@table
class LCCLink(AbstractDeviceModel):
    """A line-commutated link from the rectifier `device` to `inverter`, with PI controls.

    The rectifier holds the initial current, or the power if the power flow ordered one. The
    inverter holds its extinction angle if the power flow did, and else its voltage; it takes over
    the current once that is `margin` short. `step` is added to the rectifier's order. Taps stay.

    `l_dc` = 0 is the resistive line. It and the current's gains are on the current `rating`. Below
    `vm_min` the AC currents fall with the voltage. Commutation does not fail.
    """

    kind = "lcc"

    inverter: Rows = label(int, doc="The inverter's position in its table")
    rating: Values = value("pu", default=1.0, doc="Rated DC current")
    l_dc: Values = value("s", default=0.004, doc="Inductance, with the smoothing reactors")
    t_meas: Values = value("s", default=0.005, doc="Measurement lag")
    kp_current: Values = value("rad", default=0.8, doc="Proportional gain on current")
    ki_current: Values = value("rad/s", default=30.0, doc="Integral gain on current")
    kp_voltage: Values = value("rad", default=0.3, doc="Proportional gain on voltage")
    ki_voltage: Values = value("rad/s", default=15.0, doc="Integral gain on voltage")
    kp_extinction: Values = value(default=0.1, doc="Proportional gain on extinction angle")
    ki_extinction: Values = value("1/s", default=5.0, doc="Integral gain on extinction angle")
    k_power: Values = value(default=5.0, doc="Gain of the power loop")
    t_power: Values = value("s", default=0.5, doc="Lag of the power loop")
    overload: Values = value(default=0.2, doc="The most that the power loop adds, on the rating")
    margin: Values = value(default=0.1, doc="Current margin, on the rating")
    alpha_max: Values = value("rad", default=2 * pi / 3, doc="Greatest firing angle")
    beta_min: Values = value("rad", default=0.0, doc="Least advance angle")
    beta_max: Values = value("rad", default=2 * pi / 3, doc="Greatest advance angle")
    vm_min: Values = value("pu", default=0.6, doc="Below it, currents fall with voltage")
    step: Values = value("pu", default=0.0, doc="Added to the rectifier's set point")

    states = ("id", "sensed_id", "sensed_inverter", "alpha", "beta", "power_loop")
    positive = ("rating", "t_meas", "t_power", "margin", "vm_min")
    ordered = (("beta_min", "beta_max"),)

    @classmethod
    def typical(cls, grid: Grid, rows: np.ndarray) -> Self:
        links, converters = two_terminal_links(grid), grid.devices[cls.kind]
        pairs = [pair for pair in links.items() if np.isin(pair, rows).all()]
        ends = np.array(pairs, int).reshape(-1, 2)
        order = jnp.maximum(converters.id_set, converters.p_set)[ends].max(axis=1)
        return cls(device=ends[:, 0], inverter=ends[:, 1], rating=jnp.where(order > 0, order, 1))

    def covered(self) -> np.ndarray:
        return np.append(self.device, self.inverter)

    def check(self, grid: Grid) -> None:
        super().check(grid)
        links = two_terminal_links(grid)
        for row, (rectifier, inverter) in enumerate(zip(self.device, self.inverter, strict=True)):
            if links.get(rectifier) != inverter:
                message = f"{self.describe(grid, row)} needs a rectifier and an inverter that are "
                message += "alone on their DC grid. Give others an LCCInjection."
                raise ElementError(message, type(self).__name__, row)

    def terminals(self, grid: Grid) -> np.ndarray:
        return grid.devices[self.kind].bus[np.stack([self.device, self.inverter], axis=1)]

    def running(self, flow: PowerFlowSolution) -> Array:
        state = flow.devices[self.kind]
        return state.running[self.device] & state.running[self.inverter]

    def operating_point(self, grid: Grid, flow: PowerFlowSolution) -> Any:
        ends = [Solved.of(grid, flow, self.kind, rows) for rows in (self.device, self.inverter)]
        drop, current = (ends[0].dc - ends[1].dc)[:, 0].real, ends[0].x[:, 0]
        return Link(ends[0], ends[1], jnp.where(current > 1e-6, drop * reciprocal(current), 0))

    def initialise(self, v: Array, point: Any, omega: float) -> tuple[State, Any]:
        current, (e_rectifier, e_inverter) = point.rectifier.x[0], self._no_load(point, v)
        cos_beta = point.inverter.x[2] - 2 * point.inverter.rows.device.xc * current / e_inverter
        # The line's own equation gives the firing angle, so that no tolerance is left in it.
        cos_alpha = (e_inverter * cos_beta + self._resistance(point) * current) / e_rectifier
        alpha, beta = (jnp.arccos(clip(each, -1, 1 - 1e-12)) for each in (cos_alpha, cos_beta))
        x = {"id": current, "sensed_id": current, "alpha": alpha, "beta": beta}
        _, power, held = self._converters(x, point, current, v)
        return x | {"sensed_inverter": held}, point._replace(orders=(current, power, held))

    def evaluate(self, x: State, reference: Any, v: Array, omega: float) -> tuple[State, Array]:
        rectifier, inverter = reference.rectifier.rows.device, reference.inverter.rows.device
        (id_order, p_order, inverter_order), r = reference.orders, self._resistance(reference)
        e_rectifier, e_inverter = self._no_load(reference, v)
        rate: State = {}
        driven = (e_rectifier * jnp.cos(x["alpha"]) - e_inverter * jnp.cos(x["beta"])) / r
        current, rate["id"] = limited_lag(
            x["id"], driven, self.l_dc / self.rating / r, 0.0, jnp.inf
        )
        injected, power, held = self._converters(x, reference, current, v)

        by_power = (rectifier.control == "power") | (inverter.control == "power")
        shortfall, most = p_order + self.step - power, self.overload * self.rating
        _, rising = lag(x["power_loop"], self.k_power * shortfall, self.t_power)
        rate["power_loop"] = Limited(jnp.where(by_power, rising, 0), -id_order, most)
        order = id_order + jnp.where(by_power, x["power_loop"], self.step)
        _, rate["sensed_id"] = lag(x["sensed_id"], current, self.t_meas)
        excess = (x["sensed_id"] - order) / self.rating
        retarding = self.kp_current * rate["sensed_id"] / self.rating + self.ki_current * excess
        rate["alpha"] = Limited(retarding, rectifier.angle_min, self.alpha_max)

        _, rate["sensed_inverter"] = lag(x["sensed_inverter"], held, self.t_meas)
        by_angle = inverter.control == "angle"
        kp = jnp.where(by_angle, -self.kp_extinction, self.kp_voltage)
        ki = jnp.where(by_angle, -self.ki_extinction, self.ki_voltage)
        integrated = jnp.maximum(
            ki * (x["sensed_inverter"] - inverter_order), -self.ki_current * (excess + self.margin)
        )
        advancing = kp * rate["sensed_inverter"] + integrated
        return rate | {"beta": Limited(advancing, self.beta_min, self.beta_max)}, injected

    def _no_load(self, link: Link, v: Array) -> Array:
        return jnp.stack([link.rectifier.x[3], link.inverter.x[3]]) * magnitude(v)

    def _resistance(self, link: Link) -> Array:
        ends = link.rectifier.rows.device, link.inverter.rows.device
        return jnp.maximum(link.r_line + sum(end.xc + end.rc for end in ends), 1e-6)

    def _converters(self, x: State, link: Link, current: Array, v: Array) -> tuple[Array, ...]:
        """The AC injections, the DC power that is ordered, and what the inverter holds."""
        rectifier, inverter = link.rectifier.rows.device, link.inverter.rows.device
        vm, e = floored(v, self.vm_min), self._no_load(link, v)
        e_ac = e * vm / magnitude(v)
        cos_margin = jnp.cos(x["beta"]) + 2 * inverter.xc * current / e_ac[1]
        sent = bridge(e_ac[0], jnp.cos(x["alpha"]), current, rectifier.xc, rectifier.k)
        taken = bridge(e_ac[1], clip(cos_margin, -1, 1), current, inverter.xc, inverter.k)
        drawn = jnp.stack([sent.p + 1j * sent.q, -taken.p + 1j * taken.q])

        vd_sent = e[0] * jnp.cos(x["alpha"]) - (rectifier.xc + rectifier.rc) * current
        vd_taken = e[1] * jnp.cos(x["beta"]) + (inverter.xc + inverter.rc) * current
        power = jnp.where(inverter.control == "power", vd_taken, vd_sent) * current
        # Past a margin of 2.5° the angle goes on along a line, which keeps its slope finite.
        near = clip(cos_margin, -0.999, 0.999)
        extinction = jnp.arccos(near) - (cos_margin - near)
        compounded = vd_taken + inverter.r_compound * current
        held = jnp.where(inverter.control == "angle", extinction, compounded)
        return injected_for(drawn, v, vm), power, held


@table
class LCCInjection(AbstractDeviceModel):
    """A converter that goes on drawing its initial powers, or below `vm_min` their admittance."""

    kind = "lcc"

    vm_min: Values = value("pu", default=0.7, doc="Below it, a constant admittance")

    positive = ("vm_min",)

    def initialise(self, v: Array, point: Any, omega: float) -> tuple[State, Any]:
        return {}, point.drawn

    def evaluate(self, x: State, reference: Any, v: Array, omega: float) -> tuple[State, Array]:
        return {}, injected_for(reference, v, floored(v, self.vm_min))


@table
class VSCInjection(AbstractRegulator):
    """A converter of constant active power, whose reactive power integrates its error by `ki`.

    Below `vm_min` it is an admittance. The DC side has no dynamics.
    """

    kind, order = "vsc", "vm_set"

    ki: Values = value("1/s", default=100.0, doc="Integral gain on voltage")
    vm_min: Values = value("pu", default=0.7, doc="Below it, current falls with voltage")

    states: ClassVar[tuple[str, ...]] = ("q",)
    positive = ("vm_min",)


@table
class ScheduledLinkInjection(VSCInjection):
    """`VSCInjection` at both ends of a scheduled link. `step` moves the from end's voltage."""

    kind, order = "scheduled_link", "vm_from_set"
    states = ("q_from", "q_to")
