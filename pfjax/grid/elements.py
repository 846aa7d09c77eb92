"""The tables of a grid. Per unit on the system base, and radians.

A column called `bus`, or ending in `_bus`, holds positions in the bus table, not the user's ids.
A limit that does not apply is infinite.
"""

import enum
from math import inf
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from pfjax.grid.table import Table, label, table, value

# A column is given as anything array-like, and read as a JAX (value) or NumPy (label) array.
Values = Any
Names = Any
Rows = Any


class BusKind(enum.IntEnum):
    """What a bus holds fixed in a power flow. The numbers are MATPOWER's."""

    PQ = 1
    PV = 2
    SLACK = 3
    ISOLATED = 4  # out of service, with all that is connected to it


@table
class Buses(Table):
    """Buses, in the user's order. `vm` and `va` are the stored voltages, a default start."""

    id: Rows = label(int)
    name: Names = label(str, default="")
    area: Rows = label(int, default=1)
    zone: Rows = label(int, default=1)
    kind: Values = value(default=BusKind.PQ, dtype=int)
    vm: Values = value("pu", default=1.0)
    va: Values = value("rad", default=0.0)  # a slack bus holds this angle
    base_kv: Values = value("kV", default=0.0)  # 0 if unknown
    vm_min: Values = value("pu", default=0.9, unbounded=True)
    vm_max: Values = value("pu", default=1.1, unbounded=True)


@table
class Loads(Table):
    """ZIP loads. `p` and `q` are drawn at 1 pu voltage.

    The share `p_current` of `p` grows with V, the share `p_impedance` with V², and the rest is
    constant. Likewise for `q`.
    """

    bus: Rows = label(int, refers_to="buses")
    name: Names = label(str, default="")
    p: Values = value("pu", default=0.0)
    q: Values = value("pu", default=0.0)
    p_current: Values = value(default=0.0)
    p_impedance: Values = value(default=0.0)
    q_current: Values = value(default=0.0)
    q_impedance: Values = value(default=0.0)
    in_service: Values = value(default=True, dtype=bool)


@table
class Shunts(Table):
    """Admittances to ground. Positive `g` draws active power; positive `b` is a capacitor."""

    bus: Rows = label(int, refers_to="buses")
    name: Names = label(str, default="")
    g: Values = value("pu", default=0.0)
    b: Values = value("pu", default=0.0)
    in_service: Values = value(default=True, dtype=bool)


@table
class Generators(Table):
    """Units, several to a bus if need be.

    On a PV or slack bus a unit holds `vm_set` at `regulated_bus`, or at its own bus if that is
    -1. On a PQ bus it injects `p` and `q`.
    """

    bus: Rows = label(int, refers_to="buses")
    name: Names = label(str, default="")  # PSS/E's machine id
    regulated_bus: Rows = label(int, default=-1, refers_to="buses")
    p: Values = value("pu", default=0.0)
    q: Values = value("pu", default=0.0)
    vm_set: Values = value("pu", default=1.0)
    p_min: Values = value("pu", default=0.0, unbounded=True)
    p_max: Values = value("pu", default=inf, unbounded=True)
    q_min: Values = value("pu", default=-inf, unbounded=True)
    q_max: Values = value("pu", default=inf, unbounded=True)
    base_mva: Values = value("MVA", default=0.0)  # the machine base; 0 means the system's
    r_source: Values = value("pu on the machine base", default=0.0)
    x_source: Values = value("pu on the machine base", default=0.0)  # 0 if unknown
    participation: Values = value(default=0.0)  # weight in a distributed slack
    in_service: Values = value(default=True, dtype=bool)


@table
class Branches(Table):
    """Lines and transformers: a pi section behind an ideal transformer at the from end.

    `g` and `b` are the section's total shunt admittance, half at each end. `g_from` to `b_to`
    sit on the buses, outside the transformer, and switch with the branch. A `tie` has no
    impedance: its buses share one voltage. By default the rows with r = x = 0 are ties.
    """

    from_bus: Rows = label(int, refers_to="buses")
    to_bus: Rows = label(int, refers_to="buses")
    name: Names = label(str, default="")
    circuit: Names = label(str, default="")  # tells parallel branches apart
    tie: Rows = label(bool, default=None)
    r: Values = value("pu", default=0.0)
    x: Values = value("pu")
    g: Values = value("pu", default=0.0)
    b: Values = value("pu", default=0.0)
    tap: Values = value(default=1.0)
    shift: Values = value("rad", default=0.0)  # positive delays the to side
    g_from: Values = value("pu", default=0.0)
    b_from: Values = value("pu", default=0.0)
    g_to: Values = value("pu", default=0.0)
    b_to: Values = value("pu", default=0.0)
    rating: Values = value("pu", default=inf, unbounded=True)
    rating_short_term: Values = value("pu", default=inf, unbounded=True)
    rating_emergency: Values = value("pu", default=inf, unbounded=True)
    angle_min: Values = value("rad", default=-inf, unbounded=True)
    angle_max: Values = value("rad", default=inf, unbounded=True)
    closed: Values = value(default=True, dtype=bool)

    def __post_init__(self) -> None:
        find_ties = self.tie is None
        if find_ties:
            self.__dict__["tie"] = False
        super().__post_init__()
        if find_ties:
            self._assign({"tie": (np.asarray(self.r) == 0) & (np.asarray(self.x) == 0)}, len(self))

    def admittances(self) -> Complex[Array, "branch 2 2"]:
        """Each branch's [[y_ff, y_ft], [y_tf, y_tt]] as if closed. A tie gets its shunts alone."""
        # Mask before dividing, or a tie would leave NaN in the gradient.
        series = jnp.where(self.tie, 0, 1 / jnp.where(self.tie, 1, self.r + 1j * self.x))
        ratio = self.tap * jnp.exp(1j * self.shift)
        end = series + 0.5 * (self.g + 1j * self.b)
        y_from = [end / self.tap**2 + self.g_from + 1j * self.b_from, -series / jnp.conj(ratio)]
        y_to = [-series / ratio, end + self.g_to + 1j * self.b_to]
        return jnp.stack([jnp.stack(y_from, -1), jnp.stack(y_to, -1)], -2)


@table
class Costs(Table):
    """One cost curve a generator, in $/h against its output in per unit.

    A row with `points` = 0 is the polynomial Σ `coefficients[k]` · output^k. Any other row is
    piecewise linear through its first `points` pairs of `point_output` and `point_cost`.
    """

    points: Rows = label(int, default=0)
    coefficients: Values = value("$/h", default=0.0, ndim=2)
    point_output: Values = value("pu", default=0.0, ndim=2)
    point_cost: Values = value("$/h", default=0.0, ndim=2)
    startup: Values = value("$", default=0.0)
    shutdown: Values = value("$", default=0.0)
