"""The dynamics of a device that states its own `rates`, and so needs no regulator."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from pfjax.dynamics.devices.base import AbstractDeviceModel, Regulation
from pfjax.dynamics.model import State
from pfjax.errors import CaseError
from pfjax.grid.device import AbstractDevice
from pfjax.grid.elements import Values
from pfjax.grid.table import table, value

# The device may hold an angle of its own, so it sees its voltages in the synchronous frame.
_AXIS = "synchronous_axis"


def has_rates(rows: AbstractDevice) -> bool:
    """Whether the class of these devices says how its unknowns move."""
    return callable(rows.rates) and type(rows).rates is not AbstractDevice.rates


@functools.cache
def own_model(device: type[AbstractDevice]) -> type[AbstractDeviceModel]:
    """The table of dynamic models for a class of devices, under the same name."""
    members = {"kind": device.kind, "states": (*device.unknowns, _AXIS)}
    return table(type(device.__name__, (_OwnRates,), members))


@table
class _OwnRates(AbstractDeviceModel):
    """A device's unknowns as states. Below `vm_min` a shunt device is an admittance."""

    vm_min: Values = value("pu", default=0.7, doc="Below it, current falls with voltage")

    angles = (_AXIS,)

    def initialise(self, v: Array, point: Any, omega: float) -> tuple[State, Any]:
        regulation, x = Regulation.of(point, v)
        return x, regulation

    def evaluate(self, x: State, reference: Any, v: Array, omega: float) -> tuple[State, Array]:
        solved, axis = reference.solved, jnp.exp(1j * x[_AXIS])
        device, unknowns, v = solved.rows.device, reference.unknowns(x), v / axis
        rates = device.rates(unknowns, jnp.append(v, solved.dc), reference.errors(device, x, v))
        for name in rates.keys() - set(device.unknowns):
            raise CaseError(
                f"{type(self).__name__}.rates gives {name!r}, which is not one of its unknowns. "
                "Correct the name, or add it to `unknowns`."
            )
        limited = {name: reference.limited(name, rate) for name, rate in rates.items()}
        return limited, solved.injected(unknowns, v, self.vm_min) * axis
