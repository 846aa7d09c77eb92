"""Optimal power flow, prices, congestion, tracing and transfer capability."""

from pfjax.market.bids import Bids, Contracts
from pfjax.market.congestion import Redispatch, manage_congestion
from pfjax.market.extras import Constraint, CostTerm
from pfjax.market.optimal_flow import optimal_power_flow
from pfjax.market.solution import OptimalFlowSolution, OptimalFlowStatus
from pfjax.market.tracing import ActiveFlows, PowerTrace, TraceStatus, trace_power
from pfjax.market.transfer import (
    OverloadCorrection,
    TransferCapability,
    TransferStatus,
    TransferUpgrades,
    UpgradeKind,
    correct_overloads,
    transfer_capability,
    transfer_upgrades,
)

__all__ = [
    "ActiveFlows",
    "Bids",
    "Constraint",
    "Contracts",
    "CostTerm",
    "OptimalFlowSolution",
    "OptimalFlowStatus",
    "OverloadCorrection",
    "PowerTrace",
    "Redispatch",
    "TraceStatus",
    "TransferCapability",
    "TransferStatus",
    "TransferUpgrades",
    "UpgradeKind",
    "correct_overloads",
    "manage_congestion",
    "optimal_power_flow",
    "trace_power",
    "transfer_capability",
    "transfer_upgrades",
]
