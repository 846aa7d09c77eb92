"""Files to grids and back, and the tables and records that studies take beside a grid."""

from pfjax.io.formats import load, save
from pfjax.io.psse.dyr import DyrRecord, read_dyr
from pfjax.io.tables.scenarios import Scenarios, read_scenarios
from pfjax.io.tables.studies import MachineData, OutageData, read_machines, read_outages

__all__ = [
    "DyrRecord",
    "MachineData",
    "OutageData",
    "Scenarios",
    "load",
    "read_dyr",
    "read_machines",
    "read_outages",
    "read_scenarios",
    "save",
]
