"""Machines with their voltage regulators, governors and turbines."""

from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pfjax.devices.controls import magnitude
from pfjax.dynamics.blocks import clip, lag, lead_lag
from pfjax.errors import CaseError
from pfjax.grid.elements import Names, Values
from pfjax.grid.table import Table, label, table, value
from pfjax.numerics.stepping.dae import AbstractUnits, Response, States, Terminals
from pfjax.threephase.generation import Machine
from pfjax.threephase.phasors import pairs, phasors, to_sequences


@table
class Plants(Table):
    """One row for each of the grid's machines, per unit on the grid's base.

    A steam plant has a governor `tc`, and a chest, reheater and crossover whose flows give the
    shares `fhp`, `fip` and `flp` of its power. A `hydro` plant has the governor and a water
    column `tw`. A zero time constant bypasses its stage, but `td0` = 0 keeps the EMF constant.
    """

    name: Names = label(str, default="")
    hydro: Values = value(default=False, dtype=bool, doc="False for steam")
    h: Values = value("s", doc="Inertia constant")
    d: Values = value("pu per rad/s", default=0.0, doc="Damping")
    td0: Values = value("s", default=0.0, doc="Open-circuit field time constant")
    ka: Values = value(default=20.0, doc="Voltage regulator gain")
    efd_min: Values = value("pu", default=-inf, unbounded=True, doc="Least field voltage")
    efd_max: Values = value("pu", default=inf, unbounded=True, doc="Greatest field voltage")
    k: Values = value("pu per rad/s", default=0.0, doc="1 / (droop · 2π f0)")
    tc: Values = value("s", default=0.0, doc="Governor lag")
    pgv_min: Values = value("pu", default=-inf, unbounded=True, doc="Least valve or gate opening")
    pgv_max: Values = value("pu", default=inf, unbounded=True, doc="Greatest valve or gate opening")
    tch: Values = value("s", default=0.0, doc="Steam chest lag")
    trh: Values = value("s", default=0.0, doc="Reheater lag")
    tco: Values = value("s", default=0.0, doc="Crossover lag")
    fhp: Values = value(default=1.0, doc="High-pressure share")
    fip: Values = value(default=0.0, doc="Intermediate-pressure share")
    flp: Values = value(default=0.0, doc="Low-pressure share")
    tw: Values = value("s", default=0.0, doc="Water starting time")

    def check(self, machines: int) -> None:
        """Raise `CaseError` at the first fault. Traced values pass."""
        if len(self) != machines or not machines:
            raise CaseError(
                f"The grid has {machines} machines, and there are {len(self)} plants. Give a plant "
                "for each machine; to_three_phase(grid, machines=True) makes machines."
            )
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return
        rows = jax.tree.map(np.asarray, self)
        lags = [rows.td0, rows.tc, rows.tch, rows.trh, rows.tco, rows.tw]
        faults = {
            "needs a positive h and ka": ~((rows.h > 0) & (rows.ka > 0)),
            "needs time constants of 0 or more": ~(np.min(lags, axis=0) >= 0),
            "needs fhp, fip and flp that sum to 1": ~rows.hydro
            & ~np.isclose(rows.fhp + rows.fip + rows.flp, 1),
            "has a lower limit above its upper": (rows.efd_min > rows.efd_max)
            | (rows.pgv_min > rows.pgv_max),
        }
        for fault, faulty in faults.items():
            for row in np.flatnonzero(faulty)[:1]:
                raise CaseError(f"The plant in row {row + 1} {fault}. Correct it.")


class PlantState(NamedTuple):
    """The columns of the plants' states."""

    angle: Array
    slip: Array  # the speed less the synchronous, in rad/s
    emf: Array
    governor: Array  # steam: the valve; hydro: how far the gate is closed from its set point
    first_stage: Array  # the chest's flow, or the water's
    reheater: Array
    crossover: Array


class PlantUnits(AbstractUnits):
    """The terminals are a machine's three nodes, and its own, which holds its EMF."""

    nodes: Int[Array, "machine 4"]
    plants: Plants
    machines: Machine
    running: Bool[Array, " machine"]
    p_set: Float[Array, " machine"]
    v_ref: Float[Array, " machine"]
    omega: Any  # synchronous

    def powers(self, x: States, v: Terminals) -> tuple[Array, Array, list[Array]]:
        """The electrical and the mechanical power, and the rates of the last four states."""
        own, state = self.plants, PlantState(*x.T)
        correction = own.k * state.slip
        demand = clip(self.p_set - correction, own.pgv_min, own.pgv_max)
        moved, governor_rate = lag(state.governor, jnp.where(own.hydro, correction, demand), own.tc)
        gate = clip(self.p_set - moved, own.pgv_min, own.pgv_max)
        water, water_rate = lead_lag(state.first_stage, gate, -own.tw, own.tw / 2)
        high, chest_rate = lag(state.first_stage, moved, own.tch)
        middle, reheater_rate = lag(state.reheater, high, own.trh)
        low, crossover_rate = lag(state.crossover, middle, own.tco)
        pm = jnp.where(own.hydro, water, own.fhp * high + own.fip * middle + own.flp * low)
        rates = [governor_rate, jnp.where(own.hydro, water_rate, chest_rate)]
        rates += [jnp.where(own.hydro, 0, rate) for rate in (reheater_rate, crossover_rate)]
        return jax.vmap(Machine.air_gap_power)(self.machines, v), pm, rates

    def respond(self, x: States, v: Terminals) -> Response:
        own, state = self.plants, PlantState(*x.T)
        pe, pm, turbine_rates = self.powers(x, v)
        field = clip(own.ka * (self.v_ref - terminal_voltage(v)), own.efd_min, own.efd_max)
        swing = self.omega / (2 * own.h) * (pm - pe - own.d * state.slip)
        rates = jnp.stack(
            [state.slip, swing, lag(state.emf, field, own.td0)[1], *turbine_rates], -1
        )
        drawn = -jax.vmap(Machine.delivered)(self.machines, v)
        lagging = phasors(v[:, 3]) - state.emf * jnp.exp(1j * state.angle)
        flow = pairs(jnp.concatenate([drawn, lagging[:, None]], axis=1))
        unbounded = jnp.full_like(x, inf)
        return Response(rates * self.running[:, None], -unbounded, unbounded, flow)


def terminal_voltage(v: Terminals) -> Float[Array, " machine"]:
    """The magnitude of the positive sequence, which the voltage regulators sense."""
    return magnitude(to_sequences(phasors(v[:, :3]))[:, 1])


def steady_states(plants: Plants, machines: Machine, v: Terminals) -> tuple[States, Array, Array]:
    """The states at rest at these terminals, and the set points of power and voltage."""
    pe, emf = jax.vmap(Machine.air_gap_power)(machines, v), phasors(v[:, 3])
    size, angle = magnitude(emf), jnp.angle(jnp.where(emf == 0, 1, emf))
    states = PlantState(angle, 0 * pe, size, jnp.where(plants.hydro, 0, pe), pe, pe, pe)
    return jnp.stack(states, axis=-1), pe, size / plants.ka + terminal_voltage(v)
