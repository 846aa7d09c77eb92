"""Public test cases by name."""

from pfjax.cases.catalogue import names

__all__ = ["names"]
