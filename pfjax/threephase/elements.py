"""The passive tables of a three-phase grid, and its loads.

Per unit is per phase: on `base_mva` for one conductor, and on each node's line-to-ground
`base_kv`. An element is a set of *ports*, each from one node to another, and takes the voltage base
of its from nodes. A column ending in `node` holds positions in the node table, or `GROUND`.
Rows with fewer ports than their table is wide are filled with `ABSENT`.
"""

import dataclasses
from math import inf
from typing import Any

from pfjax.grid.elements import Names, Rows, Values
from pfjax.grid.table import Column, Table, label, table, value

GROUND = -1
ABSENT = -2


def label_lists(refers_to: str = "nodes", default: Any = dataclasses.MISSING) -> Any:
    """Declare a static column with a list of positions in each row."""
    column = Column(int, True, ndim=2, refers_to=refers_to)
    return dataclasses.field(default=default, metadata={"column": column})


def capability() -> Any:
    """A column of -P, P, -Q and Q at their greatest, as means over the phases.

    A solution reports what lies beyond these, and does not enforce them.
    """
    return value("pu", default=inf, unbounded=True, ndim=2)


@table
class Nodes(Table):
    """The conductors of each bus. Phases a, b and c are 1, 2 and 3; a neutral is usually 4.

    `vm` and `va` are the default start. From zero, the first step treats loads as impedances.
    """

    bus_id: Names = label(str)
    phase: Rows = label(int)
    base_kv: Rows = label(float, default=0.0)  # line to ground; 0 if unknown
    internal: Rows = label(bool, default=False)  # inside an element, so left out of reports
    vm: Values = value("pu", default=0.0)
    va: Values = value("rad", default=0.0)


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
    length_km: Rows = label(float, default=0.0)  # 0 if unknown; for plots alone
    r: Values = value("pu", ndim=3)
    x: Values = value("pu", ndim=3)
    g: Values = value("pu", default=0.0, ndim=3)
    b: Values = value("pu", default=0.0, ndim=3)
    rating: Values = value("pu current", default=inf, unbounded=True)
    closed: Values = value(default=True, dtype=bool, ndim=2)
    rated_by_current: Rows = label(bool, default=True)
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
    vm_rated: Values = value("pu", default=1.0, ndim=2)
    tap: Values = value(default=1.0, ndim=2)
    r: Values = value("pu", ndim=3)
    x: Values = value("pu", ndim=3)
    g: Values = value("pu", default=0.0, ndim=2)  # magnetising, across each winding
    b: Values = value("pu", default=0.0, ndim=2)
    b_ground: Values = value("pu", default=0.0, ndim=2)  # at both ends, lest a winding float
    in_service: Values = value(default=True, dtype=bool)
    rating: Values = value("pu", default=inf, unbounded=True)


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
    tap: Values = value(default=1.0)
    shift: Values = value("rad", default=0.0)  # positive delays the to side
    g: Values = value("pu", ndim=2)  # in series
    b: Values = value("pu", ndim=2)
    g_from: Values = value("pu", default=0.0, ndim=2)
    b_from: Values = value("pu", default=0.0, ndim=2)
    g_to: Values = value("pu", default=0.0, ndim=2)
    b_to: Values = value("pu", default=0.0, ndim=2)
    closed: Values = value(default=True, dtype=bool)
    rating: Values = value("pu", default=inf, unbounded=True)
    rated_by_current: Rows = label(bool, default=False)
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
    control: Rows = label(int, default=-1, refers_to="capacitor_controls")
    step: Rows = label(int, default=1)
    g: Values = value("pu", default=0.0)
    b: Values = value("pu", default=0.0)
    in_service: Values = value(default=True, dtype=bool)


@table
class Sources(Table):
    """Given voltages to ground behind an impedance matrix, or behind none if `ideal`."""

    node: Rows = label_lists()
    name: Names = label(str, default="")
    ideal: Rows = label(bool, default=False)
    vm: Values = value("pu", ndim=2)
    va: Values = value("rad", ndim=2)
    r: Values = value("pu", default=0.0, ndim=3)
    x: Values = value("pu", default=0.0, ndim=3)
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
    daily: Names = label(str, default="")  # names in the grid's `shapes`
    yearly: Names = label(str, default="")
    duty: Names = label(str, default="")
    p: Values = value("pu", default=0.0)
    q: Values = value("pu", default=0.0)
    vm_rated: Values = value("pu", default=1.0)
    p_current: Values = value(default=0.0)
    p_impedance: Values = value(default=0.0)
    p_exponent: Values = value(default=0.0)
    q_current: Values = value(default=0.0)
    q_impedance: Values = value(default=0.0)
    q_exponent: Values = value(default=0.0)
    u_low: Values = value(default=0.0)
    u_min: Values = value(default=0.0)
    u_max: Values = value(default=inf, unbounded=True)
    u_cutoff: Values = value(default=0.0)
    current_limited: Values = value(default=False, dtype=bool)
    in_service: Values = value(default=True, dtype=bool)


@table
class Generators(Loads):
    """Solar plants, storage and other units of set output: loads that deliver `p` and `q`."""
