"""Reading a MATPOWER `.m` file: evaluate it, find the case in it, and map that to a grid."""

import re
from typing import Any

from pfjax.grid import Grid
from pfjax.io.matlab import ScriptError, Workspace, evaluate
from pfjax.io.matpower.columns import DEFINITIONS
from pfjax.io.matpower.mapping import to_grid
from pfjax.io.source import Source

_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_SIGNATURE = re.compile(r"^[ \t]*(?:function\b.*=|(?:\w+\.)?(?:baseMVA|bus)[ \t]*=)", re.MULTILINE)
_CHANGE_TABLE = re.compile(r"function[ \t]+chgtab[ \t]*=")
_COLUMN_NAMES = re.compile(r"%column_names%([^\n%]*)\n[ \t]*\w+\.(\w+)")


def recognises(source: Source) -> bool:
    """Whether the text looks like a MATPOWER case."""
    return bool(_SIGNATURE.search(source.text))


def read(source: Source) -> Grid:
    """The grid that MATPOWER would load from this file."""
    if _CHANGE_TABLE.match(source.text):
        raise source.error(
            "this is a table of contingencies or scenarios, not a case. Load the case it is for.", 1
        )
    try:
        workspace = evaluate(source.text, DEFINITIONS)
    except ScriptError as error:
        raise source.error(str(error), error.line) from None
    paths = _case_paths(workspace, source)
    case = {field: _value(workspace, path) for field, path in paths.items()}
    lines = {
        field: workspace.lines[path] for field, path in paths.items() if path in workspace.lines
    }
    if len(workspace.outputs) > 1:
        case["version"] = "1"
    headers = {field: names.strip() for names, field in _COLUMN_NAMES.findall(source.text)}
    return to_grid(case, source, lines=lines, column_names=headers)


def _value(workspace: Workspace, path: tuple[str, ...]) -> Any:
    value = workspace.variables[path[0]]
    return value[path[1]] if path[1:] else value


def _case_paths(workspace: Workspace, source: Source) -> dict[str, tuple[str, ...]]:
    """Where each field of the case is: in one struct, or in loose variables."""
    outputs, variables, _ = workspace
    structs = [name for name, value in variables.items() if isinstance(value, dict)]
    if len(outputs) == 1 and outputs[0] not in structs:
        raise source.error(
            f"the function returns `{outputs[0]:.60}`, but no such struct is set, so there is no "
            "case. Check the name, and that the file is not cut short."
        )
    if len(outputs) > 1 or not structs:
        loose = zip(_VERSION_1_OUTPUTS, outputs or _VERSION_1_OUTPUTS, strict=False)
        return {field: (name,) for field, name in loose if name in variables}
    candidates = outputs or [name for name in structs if "bus" in variables[name]] or structs[:1]
    if len(candidates) > 1:
        raise source.error(
            f"sets several cases. Begin it with `function {candidates[0]:.60} = name` to pick one."
        )
    for other in structs:
        if other != candidates[0]:
            source.warn(f"The struct `{other}` is ignored: the case is `{candidates[0]}`.")
    return {field: (candidates[0], field) for field in variables[candidates[0]]}
