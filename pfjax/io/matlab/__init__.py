"""An evaluator of the small part of MATLAB that case files use. It can only compute arrays."""

from pfjax.io.matlab.evaluator import Workspace, evaluate
from pfjax.io.matlab.limits import ScriptError

__all__ = ["ScriptError", "Workspace", "evaluate"]
