"""The check, before any study runs, that each output can be written and is no input."""

import contextlib
import itertools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pfjax import files
from pfjax.errors import CaseError

# Every other argument that names an existing file or folder is an input.
_OUTPUTS = ("out", "plot", "checkpoint", "target")


@contextlib.contextmanager
def guarded(command: str, arguments: Mapping[str, Any]) -> Iterator[None]:
    """Refuse bad outputs now. Inside the block, no file that has been read can be replaced."""
    paths = {name: path for name, path in arguments.items() if isinstance(path, str | Path)}
    outputs = {name: paths.pop(name) for name in _OUTPUTS if name in paths}
    with files.keeping_inputs():
        for path in paths.values():
            files.note_input(path)
        for name, path in outputs.items():
            _check(command, name, path)
        for one, other in itertools.combinations(outputs.values(), 2):
            if files.real_path(one) == files.real_path(other):
                raise CaseError(f"Two outputs would both be written to {one}. Give each a name.")
        yield


def _check(command: str, name: str, path: str | os.PathLike[str]) -> None:
    if name == "plot":
        from pfjax.report.figures import picture_path

        files.check_writable(picture_path(path))
    elif name == "target":
        from pfjax.io.formats import check_target

        check_target(path)
    elif name == "out" and command != "report":
        from pfjax.report.export import check_destination

        check_destination(path)
    else:
        files.check_writable(path)
