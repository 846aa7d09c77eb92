"""HVDC and FACTS devices, and the parts for writing one of your own."""

from pfjax.devices.bridge import Bridge, DCBases, bridge, dc_bases
from pfjax.devices.controls import fixed_if, magnitude
from pfjax.devices.dc_lines import DCLines
from pfjax.devices.lcc import LCC
from pfjax.devices.scheduled_link import ScheduledLink
from pfjax.devices.short_circuit import short_circuit_ratio
from pfjax.devices.sssc import SSSC
from pfjax.devices.statcom import STATCOM
from pfjax.devices.state import DeviceState
from pfjax.devices.svc import SVC
from pfjax.devices.tcpst import TCPST
from pfjax.devices.tcsc import TCSC
from pfjax.devices.upfc import UPFC, SeriesSource
from pfjax.devices.vsc import VSC
from pfjax.grid.device import AbstractDevice, AbstractSeriesDevice
from pfjax.grid.table import label, table, value

__all__ = [
    "LCC",
    "SSSC",
    "STATCOM",
    "SVC",
    "TCPST",
    "TCSC",
    "UPFC",
    "VSC",
    "AbstractDevice",
    "AbstractSeriesDevice",
    "Bridge",
    "DCBases",
    "DCLines",
    "DeviceState",
    "ScheduledLink",
    "SeriesSource",
    "bridge",
    "dc_bases",
    "fixed_if",
    "label",
    "magnitude",
    "short_circuit_ratio",
    "table",
    "value",
]
