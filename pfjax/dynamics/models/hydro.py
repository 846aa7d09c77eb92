"""Hydraulic turbines with their governors, per unit on the machine base."""

from math import inf
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from pfjax.dynamics.blocks import Limited, clip, dead_band, lag, lead_lag, washout
from pfjax.dynamics.model import MACHINE_PU, AbstractGovernor, Signals, State
from pfjax.grid.elements import Values
from pfjax.grid.table import table, value

_NEARLY_SHUT = 1e-3  # the head has no value at a closed gate


def water_column(flow: Array, gate: Array, no_load: Array, tw: Array) -> tuple[Array, Array]:
    """The turbine's power and the flow's rate, for an inelastic penstock at rated head."""
    shut = gate < _NEARLY_SHUT
    head = (
        jnp.where(shut, flow + _NEARLY_SHUT - gate, flow) / jnp.where(shut, _NEARLY_SHUT, gate)
    ) ** 2
    return head * (flow - no_load), (1 - head) / tw


@table
class HYGOV(AbstractGovernor):
    """PSS/E's hydro governor, with permanent droop `r` and temporary droop `r_temporary`."""

    r: Values = value(MACHINE_PU, doc="Permanent droop")
    r_temporary: Values = value(MACHINE_PU, doc="Temporary droop")
    tr: Values = value("s", doc="Dashpot time constant")
    tf: Values = value("s", doc="Filter lag")
    tg: Values = value("s", doc="Servo lag")
    velm: Values = value("pu/s", default=inf, unbounded=True, doc="Greatest gate speed")
    gmax: Values = value("pu", default=inf, unbounded=True, doc="Greatest gate opening")
    gmin: Values = value("pu", default=0.0, doc="Least gate opening")
    tw: Values = value("s", doc="Water starting time")
    at: Values = value(default=1.0, doc="Turbine gain")
    dturb: Values = value(MACHINE_PU, default=0.0, doc="Turbine damping")
    qnl: Values = value("pu", default=0.0, doc="No-load flow")

    states = ("error", "order", "gate", "flow")
    positive = ("r_temporary", "tr", "tf", "tw", "at", "velm")
    ordered = (("gmin", "gmax"),)

    def initialise(self, s: Signals) -> tuple[State, Any]:
        flow = s.pm / self.at + self.qnl
        return {"order": flow, "gate": flow, "flow": flow}, self.r * flow

    def evaluate(self, x: State, reference: Any, s: Signals) -> tuple[State, Any]:
        rate: State = {}
        order, slip = clip(x["order"], self.gmin, self.gmax), s.speed - 1
        error, rate["error"] = lag(x["error"], reference - slip - self.r * order, self.tf)
        moving = (error / self.tr + rate["error"]) / self.r_temporary
        rate["order"] = Limited(clip(moving, -self.velm, self.velm), self.gmin, self.gmax)
        gate, rate["gate"] = lag(x["gate"], order, self.tg)
        power, rate["flow"] = water_column(x["flow"], gate, self.qnl, self.tw)
        return rate, self.at * power - self.dturb * gate * slip


@table
class HydroGovernor(AbstractGovernor):
    """The book's flyball governor with a dashpot (Fig. 6.24), on the linear turbine (6.121)."""

    k_delta: Values = value(doc="Flyball gain")
    k_hard: Values = value(doc="Rigid feedback; the droop is k_hard / k_delta")
    k_soft: Values = value(default=0.0, doc="Dashpot feedback gain")
    ti: Values = value("s", default=0.0, doc="Dashpot time constant")
    ts: Values = value("s", doc="Servo time")
    dead_band: Values = value("pu", default=0.0, doc="Half the dead band's width")
    valve_max: Values = value("pu", default=inf, unbounded=True, doc="Greatest pilot valve travel")
    valve_min: Values = value("pu", default=-inf, unbounded=True, doc="Least pilot valve travel")
    gate_max: Values = value("pu", default=inf, unbounded=True, doc="Greatest gate opening")
    gate_min: Values = value("pu", default=-inf, unbounded=True, doc="Least gate opening")
    tw: Values = value("s", doc="Water starting time")
    rating: Values = value(MACHINE_PU, default=1.0, doc="The turbine's rating")

    states = ("gate", "dashpot", "flow")
    positive: ClassVar[tuple[str, ...]] = ("ts", "tw", "rating")
    ordered = (("valve_min", "valve_max"), ("gate_min", "gate_max"))

    def initialise(self, s: Signals) -> tuple[State, Any]:
        gate, flow = self._steady(s.pm / self.rating)
        return {"gate": gate, "dashpot": gate, "flow": flow}, self.k_hard * gate

    def evaluate(self, x: State, reference: Any, s: Signals) -> tuple[State, Any]:
        rate: State = {}
        gate = clip(x["gate"], self.gate_min, self.gate_max)
        soft, rate["dashpot"] = washout(x["dashpot"], gate, self.k_soft * self.ti, self.ti)
        error = reference + self.k_delta * (1 - s.speed) - self.k_hard * gate - soft
        valve = clip(dead_band(error, self.dead_band), self.valve_min, self.valve_max)
        rate["gate"] = Limited(valve / self.ts, self.gate_min, self.gate_max)
        power, rate["flow"] = self._turbine(x["flow"], gate)
        return rate, self.rating * power

    def _steady(self, power: Array) -> tuple[Array, Array]:
        return power, power

    def _turbine(self, flow: Array, gate: Array) -> tuple[Array, Array]:
        return lead_lag(flow, gate, -self.tw, self.tw / 2)


@table
class NonlinearHydroGovernor(HydroGovernor):
    """`HydroGovernor` on the nonlinear turbine (6.134-135), whose ideal gate is `at` · gate."""

    at: Values = value(default=1.0, doc="Turbine gain")
    no_load_flow: Values = value("pu", default=0.0, doc="Water flow at no load")

    positive = (*HydroGovernor.positive, "at")

    def _steady(self, power: Array) -> tuple[Array, Array]:
        return (power + self.no_load_flow) / self.at, power + self.no_load_flow

    def _turbine(self, flow: Array, gate: Array) -> tuple[Array, Array]:
        return water_column(flow, self.at * gate, self.no_load_flow, self.tw)
