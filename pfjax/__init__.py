"""Differentiable, batched power-system analysis on JAX.

A grid is a pytree and each study is a pure function of it. Importing pfjax turns on float64.
"""

import jax

jax.config.update("jax_enable_x64", True)

from pfjax.errors import CaseError, CaseWarning
from pfjax.grid import (
    Branches,
    Buses,
    BusKind,
    Costs,
    Generators,
    Grid,
    Loads,
    ShiftRegulators,
    ShuntRegulators,
    Shunts,
    TapRegulators,
)
from pfjax import market, security, sparse
from pfjax.io import load, save
from pfjax.market import *
from pfjax.sparse.native import portable
from pfjax.powerflow.solve import power_flow
from pfjax.powerflow.solution import PowerFlowSolution
