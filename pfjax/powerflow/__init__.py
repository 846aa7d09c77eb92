"""AC, DC and frequency power flow, with controls and continuation."""

from pfjax.powerflow.jacobian_blocks import JacobianBlocks, analytic_jacobian, jacobian, mismatch

__all__ = ["JacobianBlocks", "analytic_jacobian", "jacobian", "mismatch"]
