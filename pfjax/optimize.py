"""The differentiable interior point behind the optimal power flow, for programs of your own."""

from pfjax.numerics.optimisation.interior_point import Optimum, interior_point
from pfjax.numerics.optimisation.program import Program, ProgramBuilder, Terms
from pfjax.numerics.optimisation.search import ProgramStatus

__all__ = ["Optimum", "Program", "ProgramBuilder", "ProgramStatus", "Terms", "interior_point"]
