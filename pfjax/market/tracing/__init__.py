"""Who uses each branch, and who causes the losses, by proportional sharing."""

from pfjax.market.tracing.mixing import TracingMethod
from pfjax.market.tracing.result import PowerTrace, TraceStatus
from pfjax.market.tracing.trace import ActiveFlows, trace_power

__all__ = ["ActiveFlows", "PowerTrace", "TraceStatus", "TracingMethod", "trace_power"]
