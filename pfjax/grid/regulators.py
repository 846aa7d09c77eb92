"""Regulators that move a tap, a phase shift or a shunt to keep a quantity in a band.

They act only when a study is asked to use them. Each starts from the setting in its branch or
shunt row and stays there while the quantity is in the band. Give equal band edges for a set
point. `step` is the distance between settings, counted from the lowest; 0 means continuous.
"""

from pfjax.grid.elements import Rows, Values
from pfjax.grid.table import Table, label, table, value


@table
class TapRegulators(Table):
    """On-load tap changers (OLTCs): `branches.tap[branch]` controls the voltage at `bus`."""

    branch: Rows = label(int, refers_to="branches")
    bus: Rows = label(int, refers_to="buses")
    vm_min: Values = value("pu", doc="Lower end of the voltage band")
    vm_max: Values = value("pu", doc="Upper end of the voltage band")
    tap_min: Values = value(default=0.9)
    tap_max: Values = value(default=1.1)
    step: Values = value(default=0.0, doc="Ratio of one step; 0 if continuous")
    in_service: Values = value(default=True, dtype=bool)


@table
class ShiftRegulators(Table):
    """Phase shifters: `branches.shift[branch]` controls the active power into its from end."""

    branch: Rows = label(int, refers_to="branches")
    p_min: Values = value("pu", doc="Lower end of the flow band")
    p_max: Values = value("pu", doc="Upper end of the flow band")
    shift_min: Values = value("rad", default=-0.5, doc="Least phase shift")
    shift_max: Values = value("rad", default=0.5, doc="Greatest phase shift")
    step: Values = value("rad", default=0.0, doc="One step; 0 if continuous")
    in_service: Values = value(default=True, dtype=bool)


@table
class ShuntRegulators(Table):
    """Switched shunts: `shunts.b[shunt]` controls the voltage at `bus`."""

    shunt: Rows = label(int, refers_to="shunts")
    bus: Rows = label(int, refers_to="buses")
    vm_min: Values = value("pu", doc="Lower end of the voltage band")
    vm_max: Values = value("pu", doc="Upper end of the voltage band")
    b_min: Values = value("pu")
    b_max: Values = value("pu")
    step: Values = value("pu", default=0.0, doc="One step; 0 if continuous")
    in_service: Values = value(default=True, dtype=bool)


@table
class ShuntBlocks(Table):
    """The banks of switched shunts: `steps` equal steps of `b` each, negative for a reactor.

    A shunt switches its capacitors on in the order of their rows, and likewise its reactors. The
    regulator of a shunt with blocks takes only those settings, and ignores its own `step`.
    """

    shunt: Rows = label(int, refers_to="shunts")
    steps: Rows = label(int, default=1, doc="Number of steps")
    b: Values = value("pu", doc="Susceptance of one step")
