"""Files to grids, and back."""

from pfjax.io.formats import load, save

__all__ = ["load", "save"]
