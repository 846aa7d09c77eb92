"""Sparse block LDU that works under `jit`, `vmap` and `grad`."""

from pfjax.sparse.matrix import LDU, Analysis, analyse, factor

__all__ = ["LDU", "Analysis", "analyse", "factor"]
