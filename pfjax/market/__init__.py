"""Optimal power flow, prices, congestion, tracing and transfer capability."""

from pfjax.market.bids import Bids, Contracts
from pfjax.market.congestion import Redispatch, manage_congestion
from pfjax.market.extras import Constraint, CostTerm
from pfjax.market.optimal_flow import optimal_power_flow
from pfjax.market.solution import OptimalFlowSolution, OptimalFlowStatus

__all__ = [
    "Bids",
    "Constraint",
    "Contracts",
    "CostTerm",
    "OptimalFlowSolution",
    "OptimalFlowStatus",
    "Redispatch",
    "manage_congestion",
    "optimal_power_flow",
]
