"""Public test cases by name."""

from pfjax.cases.catalogue import advice, find, names

__all__ = ["advice", "find", "names"]
