"""Any case as a three-phase grid."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pfjax.io.formats import load
from pfjax.io.pandapower.network import is_net
from pfjax.io.pandapower.stored import read_net
from pfjax.io.source import Source
from pfjax.io.threephase_pandapower import to_three_phase_grid
from pfjax.threephase import ThreePhaseGrid, to_three_phase


def load_three_phase(case: str | os.PathLike[str] | Mapping[str, Any]) -> ThreePhaseGrid:
    """Read an OpenDSS script, or a pandapower network with its zero-sequence data.

    Any other case that `pfjax.load` takes is converted by `to_three_phase`. Errors, notes and
    warnings are as in `pfjax.load`.
    """
    path = Path(os.path.expanduser(case) if isinstance(case, str | os.PathLike) else "net")  # noqa: PTH111
    suffix = path.suffix.lower() if os.path.isfile(path) else ""  # noqa: PTH113
    if is_net(case):
        source = Source(path, b"")
        grid = to_three_phase_grid(case, source)
    elif suffix == ".json":
        source = Source.open(path)
        grid = to_three_phase_grid(read_net(source), source)
    else:
        loaded: Any = load(case)
        return loaded if isinstance(loaded, ThreePhaseGrid) else to_three_phase(loaded)
    source.issue_warnings()
    return grid
