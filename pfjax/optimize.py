"""The differentiable interior point behind the optimal power flow, for programs of your own."""

from pfjax.numerics.interior_point import Optimum, interior_point
from pfjax.numerics.optimum_search import ProgramStatus
from pfjax.numerics.program import Program, ProgramBuilder, Terms

__all__ = ["Optimum", "Program", "ProgramBuilder", "ProgramStatus", "Terms", "interior_point"]
