"""Optimal power flow, prices, congestion, tracing and transfer capability."""

from pfjax.market.extras import Constraint, CostTerm
from pfjax.market.optimal_flow import optimal_power_flow
from pfjax.market.solution import OptimalFlowSolution, OptimalFlowStatus

__all__ = [
    "Constraint",
    "CostTerm",
    "OptimalFlowSolution",
    "OptimalFlowStatus",
    "optimal_power_flow",
]
