"""What ties a dynamic model to a row of `grid.devices`, and the regulator that most kinds share."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from pfjax.dynamics.blocks import Limited, magnitude
from pfjax.dynamics.model import AbstractDevice, State
from pfjax.errors import ElementError
from pfjax.grid.device import AbstractSeriesDevice, DeviceRows
from pfjax.grid.elements import Rows, Values
from pfjax.grid.model import Grid
from pfjax.grid.table import label, table, value
from pfjax.powerflow.solution import PowerFlowSolution

_TINY = 1e-11  # a voltage too small to divide a power by


class Solved(NamedTuple):
    """A device in the power flow. `rows.device` is its row, with the methods of its kind."""

    rows: DeviceRows
    x: Array  # its unknowns
    dc: Array  # the voltages of its DC terminals
    drawn: Array  # the power at each AC terminal

    @classmethod
    def of(cls, grid: Grid, flow: PowerFlowSolution, kind: str, row: np.ndarray) -> "Solved":
        """These rows of one kind."""
        state = flow.devices[kind]
        dc = jnp.where(state.running[:, None], state.v[:, state.p_drawn.shape[1] :], 1)
        whole = cls(
            grid.devices[kind].rows(grid.branches), state.x, dc, state.p_drawn + 1j * state.q_drawn
        )
        return jax.tree.map(lambda leaf: leaf[row], whole)

    def injected(self, x: Array, v: Array, vm_min: Any = 0.0) -> Complex[Array, " terminal"]:
        """The currents that the device's own equations give at the unknowns `x`.

        Below `vm_min` a shunt device is an admittance, or a fault might leave no solution.
        """
        device, v = self.rows.device, jnp.where(magnitude(v) < _TINY, v + 10 * _TINY, v)
        if isinstance(device, AbstractSeriesDevice):
            drawn = jnp.asarray(device.equations(x, v)[0])
            return added_in_series(device.line, v, 0.0) - jnp.conj(drawn / v)
        vm = floored(v, vm_min)
        drawn = jnp.asarray(device.equations(x, jnp.append(v * (vm / magnitude(v)), self.dc))[0])
        # A terminal that only senses a voltage draws nothing.
        return injected_for(jnp.append(drawn, jnp.zeros(len(v)))[: len(v)], v, vm)

    def moved(self, column: str, by: Array) -> Any:
        """The row, with one of its orders changed."""
        columns = self.rows.columns | {column: self.rows.columns[column] + by}
        return dataclasses.replace(self.rows, columns=columns).device


@table
class AbstractDeviceModel(AbstractDevice):
    """The dynamics of the rows `device` of `grid.devices[kind]`.

    Its operating point has the device's row as `rows.device`, its unknowns `x`, and the power
    `drawn` at each terminal. A series device injects only what it adds to its branch's currents.
    """

    kind: ClassVar[str]

    device: Rows = label(int, doc="The device's position in its table")

    @classmethod
    def typical(cls, grid: Grid, rows: np.ndarray) -> Self:
        """Usual settings for these devices."""
        return cls(device=rows)

    def covered(self) -> np.ndarray:
        """The devices that these rows stand for."""
        return self.device

    def check(self, grid: Grid) -> None:
        name, size = type(self).__name__, len(grid.devices.get(self.kind, ()))
        for place in np.flatnonzero((self.covered() < 0) | (self.covered() >= size))[:1]:
            message = f"{name} names device {self.covered()[place]}, but the grid has {size} of "
            message += f"the kind {self.kind!r}. Give positions, counted from 0."
            raise ElementError(message, name, int(place) % len(self))
        super().check(grid)

    def describe(self, grid: Grid, row: int) -> str:
        place = super().describe(grid, row).partition(" at ")[2]
        return f"{type(self).__name__} {self.device[row] + 1} at {place}"

    def terminals(self, grid: Grid) -> np.ndarray:
        return grid.devices[self.kind].buses(grid.branches)[self.device]

    def branches(self, grid: Grid) -> np.ndarray | None:
        rows = grid.devices[self.kind]
        return rows.branch[self.device] if isinstance(rows, AbstractSeriesDevice) else None

    def running(self, flow: PowerFlowSolution) -> Array:
        return flow.devices[self.kind].running[self.device]

    def operating_point(self, grid: Grid, flow: PowerFlowSolution) -> Any:
        return Solved.of(grid, flow, self.kind, self.device)


class Regulation(NamedTuple):
    """A power flow's control equations as the errors of regulators, each with its limits."""

    solved: Solved
    low: Array
    high: Array
    offset: Array  # what the power flow's tolerance left of each error

    @classmethod
    def of(cls, solved: Solved, v: Array) -> tuple[Self, dict[str, Array]]:
        """With the unknowns by name, exactly on the limits that bind."""
        device = solved.rows.device
        bounds = [device.bounds().get(name, (-1e12, 1e12)) for name in device.unknowns]
        low, high = jnp.asarray(bounds, float).reshape(-1, 2).T
        error = jnp.asarray(device.equations(solved.x, jnp.append(v, solved.dc))[1])
        under, over = solved.x - error <= low, solved.x - error >= high
        x = jnp.where(under, low, jnp.where(over, high, solved.x))
        found = cls(solved._replace(x=x), low, high, jnp.where(under | over, 0, error))
        return found, dict(zip(device.unknowns, x, strict=True))

    def unknowns(self, x: State) -> Array:
        """The device's unknowns: those that are states, and the others as they began."""
        names = self.solved.rows.table_type.unknowns
        return jnp.array([x.get(name, self.solved.x[i]) for i, name in enumerate(names)], float)

    def errors(self, device: Any, x: State, v: Array) -> State:
        """The residual of each unknown, which rises with it."""
        residuals = device.equations(self.unknowns(x), jnp.append(v, self.solved.dc))[1]
        return dict(zip(device.unknowns, jnp.asarray(residuals) - self.offset, strict=True))

    def limits(self, name: str) -> tuple[Array, Array]:
        """The range of an unknown. It has no width if the device does not regulate."""
        place = self.solved.rows.table_type.unknowns.index(name)
        return self.low[place], self.high[place]

    def limited(self, name: str, rate: Array) -> Limited:
        """An unknown's rate, within its range."""
        low, high = self.limits(name)
        return Limited(jnp.where(low < high, rate, 0), low, high)


@table
class AbstractRegulator(AbstractDeviceModel):
    """Integrators on a device's control equations, so that it settles as in a power flow.

    Its states are unknowns of the device. `step` is added to the device's order. A shunt device's
    regulator has the columns `ki` and `vm_min`.
    """

    order: ClassVar[str]  # the device's column that `step` adds to

    step: Values = value("pu", default=0.0, doc="Added to the set point")

    def initialise(self, v: Array, point: Any, omega: float) -> tuple[State, Any]:
        regulation, x = Regulation.of(point, v)
        return {name: x[name] for name in self.states}, regulation

    def evaluate(self, x: State, reference: Any, v: Array, omega: float) -> tuple[State, Array]:
        device = reference.solved.moved(self.order, self.step)
        errors, gain = reference.errors(device, x, v), self._gain(reference.solved)
        rates = {name: reference.limited(name, -gain * errors[name]) for name in self.states}
        vm_min = getattr(self, "vm_min", 0.0)
        return rates, reference.solved.injected(reference.unknowns(x), v, vm_min)

    def _gain(self, solved: Solved) -> Array:
        """The rate of an unknown over its error."""
        return self.ki  # type: ignore[attr-defined]


def floored(v: Array, vm_min: Array | float) -> Array:
    """The voltage magnitudes, but no lower than `vm_min`."""
    return jnp.where(magnitude(v) < vm_min, vm_min, magnitude(v))


def injected_for(drawn: Array, v: Array, vm: Array) -> Complex[Array, " terminal"]:
    """The currents of the admittances that draw these powers at the magnitudes `vm`."""
    return -jnp.conj(drawn) / vm**2 * v


def added_in_series(line: Any, v: Array, current: Any) -> Array:
    """What a device injects beyond its plain branch, whose impedance carries `current`."""
    less = line.current(v) - current
    return jnp.stack([less / jnp.conj(line.ratio), -less])
