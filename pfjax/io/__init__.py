"""Files to grids, and back."""

from pfjax.io.formats import load, save
from pfjax.io.psse.dyr import DyrRecord, read_dyr

__all__ = ["DyrRecord", "load", "read_dyr", "save"]
