"""The passive tables of a three-phase grid, and its loads.

Per unit is per phase: on `base_mva` for one conductor, and on each node's line-to-ground
`base_kv`. An element is a set of *ports*, each from one node to another, and takes the voltage base
of its from nodes. A column ending in `node` holds positions in the node table, or `GROUND`.
Rows with fewer ports than their table is wide are filled with `ABSENT`.
"""

import dataclasses
from math import inf
from typing import Any

from pfjax.grid.elements import Flags, Names, Rows, Values
from pfjax.grid.table import Column, Table, label, table, value

GROUND = -1
ABSENT = -2


def label_lists(refers_to: str = "nodes", default: Any = dataclasses.MISSING, doc: str = "") -> Any:
    """Declare a static column with a list of positions in each row."""
    column = Column(int, True, ndim=2, refers_to=refers_to, doc=doc)
    return dataclasses.field(default=default, metadata={"column": column})


def capability() -> Any:
    """A column of -P, P, -Q and Q at their greatest, as means over the phases.

    A solution reports what lies beyond these, and does not enforce them.
    """
    return value("pu", default=inf, unbounded=True, ndim=2, doc="Greatest -P, P, -Q and Q")


@table
class Nodes(Table):
    """The conductors of each bus. Phases a, b and c are 1, 2 and 3; a neutral is usually 4.

    `vm` and `va` are the default start. From zero, the first step treats loads as impedances.
    """

    bus_id: Names = label(str, doc="The user's name for the bus")
    phase: Rows = label(int, doc="The conductor's number")
    base_kv: Rows = label(float, default=0.0, doc="Base voltage to ground; 0 if unknown")
    internal: Flags = label(bool, default=False, doc="Inside an element, so not reported")
    vm: Values = value("pu", default=0.0, doc="Starting voltage magnitude")
    va: Values = value("rad", default=0.0, doc="Starting angle")


@table
class Lines(Table):
    """Coupled pi sections: lines, switches and series reactors. `b` is the total charging.

    A conductor that is not `closed` is out at both ends, with its charging. `rating` is each
    conductor's current, or else the phases' mean apparent power. Each end counts times its
    `rating_scale`.
    """

    from_node: Rows = label_lists()
    to_node: Rows = label_lists()
    name: Names = label(str, default="")
    length_km: Rows = label(float, default=0.0, doc="For plots alone; 0 if unknown")
    r: Values = value("pu", ndim=3, doc="Series resistance matrix")
    x: Values = value("pu", ndim=3, doc="Series reactance matrix")
    g: Values = value("pu", default=0.0, ndim=3, doc="Total shunt conductance matrix")
    b: Values = value("pu", default=0.0, ndim=3, doc="Total charging matrix")
    rating: Values = value("pu current", default=inf, unbounded=True, doc="Normal rating")
    closed: Values = value(default=True, dtype=bool, ndim=2)
    rated_by_current: Flags = label(bool, default=True)
    rating_scale_from: Values = value(default=1.0)
    rating_scale_to: Values = value(default=1.0)


@table
class Transformers(Table):
    """Single-phase units with a port for each winding. Every connection is a wiring of these.

    `r` and `x` are the leakage matrix seen from the second and later windings with the first
    shorted, so 1 by 1 for two windings. They and `g`, `b` are per unit of the rated voltages.
    `rating` is the first winding's current, as the power that it gives at the rated voltage.
    """

    from_node: Rows = label_lists()
    to_node: Rows = label_lists()
    name: Names = label(str, default="")
    vm_rated: Values = value("pu", default=1.0, ndim=2, doc="Each winding's rated voltage")
    tap: Values = value(default=1.0, ndim=2, doc="Each winding's tap ratio")
    r: Values = value("pu", ndim=3, doc="Leakage resistance matrix")
    x: Values = value("pu", ndim=3, doc="Leakage reactance matrix")
    g: Values = value("pu", default=0.0, ndim=2, doc="Magnetising conductance of each winding")
    b: Values = value("pu", default=0.0, ndim=2, doc="Magnetising susceptance of each winding")
    b_ground: Values = value("pu", default=0.0, ndim=2, doc="At both ends, lest a winding float")
    in_service: Values = value(default=True, dtype=bool)
    rating: Values = value("pu", default=inf, unbounded=True, doc="Normal rating")


@table
class Banks(Table):
    """Three-phase transformers given by a pi section for the zero and the positive sequence.

    Each admittance has those two entries. The sections lie behind an ideal transformer at the
    from end, which shifts the negative sequence the other way and the zero sequence not at all.
    Ratings are as those of `Lines`.
    """

    from_node: Rows = label_lists()
    to_node: Rows = label_lists()
    name: Names = label(str, default="")
    tap: Values = value(default=1.0, doc="Off-nominal turns ratio")
    shift: Values = value("rad", default=0.0, doc="Phase shift; positive delays the to side")
    g: Values = value("pu", ndim=2, doc="Series conductance")
    b: Values = value("pu", ndim=2, doc="Series susceptance")
    g_from: Values = value("pu", default=0.0, ndim=2)
    b_from: Values = value("pu", default=0.0, ndim=2)
    g_to: Values = value("pu", default=0.0, ndim=2)
    b_to: Values = value("pu", default=0.0, ndim=2)
    closed: Values = value(default=True, dtype=bool)
    rating: Values = value("pu", default=inf, unbounded=True, doc="Normal rating")
    rated_by_current: Flags = label(bool, default=False)
    rating_scale_from: Values = value(default=1.0)
    rating_scale_to: Values = value(default=1.0)


@table
class Shunts(Table):
    """Admittances of one port. Positive `b` is a capacitor.

    A row with a `control` is in service while that control has `step` or more steps on.
    """

    from_node: Rows = label(int, refers_to="nodes")
    to_node: Rows = label(int, default=GROUND, refers_to="nodes")
    name: Names = label(str, default="")
    control: Rows = label(int, default=-1, refers_to="capacitor_controls", doc="Its control, or -1")
    step: Rows = label(int, default=1, doc="The step at which it is switched on")
    g: Values = value("pu", default=0.0, doc="Conductance")
    b: Values = value("pu", default=0.0, doc="Susceptance; positive for a capacitor")
    in_service: Values = value(default=True, dtype=bool)


@table
class Sources(Table):
    """Given voltages to ground behind an impedance matrix, or behind none if `ideal`."""

    node: Rows = label_lists()
    name: Names = label(str, default="")
    ideal: Flags = label(bool, default=False, doc="Whether it has no impedance")
    vm: Values = value("pu", ndim=2, doc="Voltage magnitudes")
    va: Values = value("rad", ndim=2, doc="Voltage angles")
    r: Values = value("pu", default=0.0, ndim=3, doc="Resistance matrix")
    x: Values = value("pu", default=0.0, ndim=3, doc="Reactance matrix")
    in_service: Values = value(default=True, dtype=bool)
    capability: Values = capability()


@table
class Loads(Table):
    """Loads of one port, so a three-phase load is three rows. They draw `p`, `q` at `vm_rated`.

    With u the voltage over `vm_rated`, the share `p_current` of `p` grows with u and the share
    `p_impedance` with u². Between `u_min` and `u_max` the whole is multiplied by u^`p_exponent`.
    Above, the load is an impedance. Below, its current runs linearly to that of the rated
    impedance at `u_low`, or stays constant if `current_limited`. Under `u_cutoff` it drops out.
    """

    from_node: Rows = label(int, refers_to="nodes")
    to_node: Rows = label(int, default=GROUND, refers_to="nodes")
    name: Names = label(str, default="")
    daily: Names = label(str, default="", doc="Name of its daily load shape")
    yearly: Names = label(str, default="", doc="Name of its yearly load shape")
    duty: Names = label(str, default="", doc="Name of its duty cycle shape")
    p: Values = value("pu", default=0.0, doc="Active power drawn")
    q: Values = value("pu", default=0.0, doc="Reactive power drawn")
    vm_rated: Values = value("pu", default=1.0, doc="Rated voltage")
    p_current: Values = value(default=0.0, doc="Constant-current share of p")
    p_impedance: Values = value(default=0.0, doc="Constant-impedance share of p")
    p_exponent: Values = value(default=0.0, doc="Voltage exponent of p")
    q_current: Values = value(default=0.0, doc="Constant-current share of q")
    q_impedance: Values = value(default=0.0, doc="Constant-impedance share of q")
    q_exponent: Values = value(default=0.0, doc="Voltage exponent of q")
    u_low: Values = value(default=0.0, doc="Below it, the rated impedance")
    u_min: Values = value(default=0.0, doc="Lower end of the model's range")
    u_max: Values = value(default=inf, unbounded=True, doc="Above it, an impedance")
    u_cutoff: Values = value(default=0.0, doc="Below it, off")
    current_limited: Values = value(default=False, dtype=bool, doc="Constant current below u_min")
    in_service: Values = value(default=True, dtype=bool)


@table
class Generators(Loads):
    """Solar plants, storage and other units of set output: loads that deliver `p` and `q`."""
