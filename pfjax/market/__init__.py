"""Optimal power flow, prices, congestion, tracing and transfer capability."""
