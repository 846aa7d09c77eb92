"""The power flow that a dynamic study starts from, held against the state that the file stores."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from pfjax.backend.compiling import is_tracing, quick_jit
from pfjax.dynamics.model import load_powers
from pfjax.grid.admittance import shunt_admittances
from pfjax.grid.capability import reactive_range
from pfjax.grid.elements import BusKind, holding_voltage
from pfjax.grid.islands import conducting, regulating
from pfjax.grid.model import Grid
from pfjax.grid.results import AbstractResult
from pfjax.grid.study import warn
from pfjax.grid.wording import listing
from pfjax.numerics.tracing import unfolded
from pfjax.powerflow.solution import PowerFlowSolution
from pfjax.powerflow.solve import power_flow

# Files round their numbers. These are per unit.
_AT_LIMIT = 5e-4
_OFF_SET_POINT = 2e-4
_VOLTAGE_ROUNDING = 2e-4
_POWER_ROUNDING = 2e-3

_FAR_VM, _FAR_VA = 2e-3, np.radians(1.0)


class AbstractDynamicResult(AbstractResult):
    """A result that says if the grid stores a solved state and the study started elsewhere."""

    off_stored_state: Bool[Array, ""] = eqx.field(default=np.False_, kw_only=True)

    def summary(self) -> str:
        """A few lines of text."""
        off, text = np.asarray(self.off_stored_state), super().summary()
        who = f"{off.sum()} of them do" if self.batch_shape else "It does"
        return text + f"\n{who} not start from the file's stored solution." * bool(off.any())


def starting_flow(grid: Grid) -> PowerFlowSolution:
    """The power flow in which the units that are stored at a reactive limit stay there."""
    holds = _still_holding(grid)
    flow = power_flow(grid.with_generators(holds_voltage=holds), tol=1e-10)
    if not is_tracing(flow):
        _warn_of_overshoot(*jax.tree.map(np.asarray, (grid, holds, flow.vm)))
    return flow


def _warn_of_overshoot(grid: Grid, holds: np.ndarray, vm: np.ndarray) -> None:
    units = grid.generators
    stored, now = _shortfall(grid, grid.buses.vm), _shortfall(grid, vm)
    passed = units.holds_voltage & ~holds & (vm[units.bus] > 0) & (np.sign(stored) * now < -_FAR_VM)
    if passed.any():
        warn(
            grid,
            f"the generators at bus {listing(grid.buses.id[units.bus[passed]])} start at the "
            "reactive limits that the file stores, though this case would release them. Give "
            "flow=pfjax.power_flow(grid, q_limits=True), or --q-limits.",
        )


def _regulated(grid: Grid) -> Any:
    units = grid.generators
    return np.where(units.regulated_bus < 0, units.bus, units.regulated_bus)


def _shortfall(grid: Grid, vm: Any) -> Any:
    return grid.generators.vm_set - vm[_regulated(grid)]


@quick_jit
def _still_holding(grid: Grid) -> Bool[Array, " generator"]:
    grid = unfolded(grid)
    units, buses = grid.generators, grid.buses
    low, high = reactive_range(grid, units.p)
    at_low, at_high = units.q < low + _AT_LIMIT, units.q > high - _AT_LIMIT
    regulated, short = _regulated(grid), _shortfall(grid, buses.vm)
    limited = (at_high & (short > _OFF_SET_POINT)) | (at_low & (short < -_OFF_SET_POINT))
    # A remote bus stays at its set point for as long as any of its units has room.
    holding, at_limit = holding_voltage(units, buses.kind), at_low | at_high
    helped = jnp.zeros(len(buses), bool).at[regulated].max(holding & ~at_limit)[regulated]
    limited |= at_limit & helped & (regulated != units.bus)
    limited &= holding & (buses.kind[units.bus] == BusKind.PV) & ~_is_flat(grid)
    return units.holds_voltage & ~limited


def _is_flat(grid: Grid) -> Bool[Array, ""]:
    return (grid.buses.va == grid.buses.va[0]).all()


def _stores_solution(grid: Grid) -> Bool[Array, ""]:
    """Whether the stored voltages balance the buses, as they no longer do after a change."""
    buses, units, branches = grid.buses, grid.generators, grid.branches
    v, ends = buses.vm * jnp.exp(1j * buses.va), np.stack([branches.from_bus, branches.to_bus], -1)
    stamps = jnp.where(conducting(grid)[:, None, None], branches.admittances(), 0)
    current = (shunt_admittances(grid) * v).at[ends].add((stamps * v[ends][:, None]).sum(axis=-1))
    excess = (v * jnp.conj(current)).at[grid.loads.bus].add(load_powers(grid, buses.vm))
    excess = excess.at[units.bus].add(jnp.where(units.in_service, -units.p - 1j * units.q, 0))
    free = regulating(grid.with_generators(holds_voltage=_still_holding(grid)))
    error = jnp.maximum(
        jnp.where(buses.kind == BusKind.SLACK, 0, jnp.abs(excess.real)),
        jnp.where(free, 0, jnp.abs(excess.imag)),
    )
    stiffness = jnp.zeros(len(buses)).at[ends].add(jnp.abs(stamps).max(axis=-1))
    unbalanced = error > _POWER_ROUNDING + _VOLTAGE_ROUNDING * stiffness
    # A file stores no flows of ties and devices, so their buses cannot be judged.
    unbalanced &= (buses.kind != BusKind.ISOLATED) & ~np.isin(range(len(v)), ends[branches.tie])
    excused = 2 * sum(map(len, grid.devices.values()))
    return (unbalanced.sum() <= excused) & ~_is_flat(grid)


def furthest_from_stored(grid: Grid, flow: PowerFlowSolution) -> Any:
    """The bus that is furthest from a solved state which the grid stores, or -1 if none is far."""
    grid, flow = jax.lax.stop_gradient((grid, flow))
    turn = jnp.angle(jnp.exp(1j * (flow.va - grid.buses.va)))
    distance = jnp.maximum(jnp.abs(flow.vm - grid.buses.vm) / _FAR_VM, jnp.abs(turn) / _FAR_VA)
    distance = jnp.where(flow.energised, distance, 0)
    return jnp.where((distance.max() > 1) & _stores_solution(grid), distance.argmax(), -1)
