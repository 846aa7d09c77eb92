"""`pfjax info`."""

import platform
from typing import Annotated, Any

import typer

import pfjax as pf
from pfjax.cli.options import Json
from pfjax.cli.output import finish


def command(
    case: Annotated[str | None, typer.Argument(help="Also describe this case or file.")] = None,
    json: Json = False,
) -> None:
    """Show the versions, the devices and which layer solves."""
    import jax

    from pfjax.sparse import native

    backend = native.backend()
    document: dict[str, Any] = {
        "pfjax": pf.__version__,
        "jax": jax.__version__,
        "python": platform.python_version(),
        "devices": [str(device) for device in jax.devices()],
        **vars(backend),
    }
    layer = f"native C++ kernels, {backend.instruction_set}, threads: {backend.threads}"
    if backend.layer != "native":
        layer = f"portable JAX, because {backend.reason}"
    lines = [
        f"pfjax {pf.__version__}, JAX {jax.__version__}, Python {platform.python_version()}",
        f"Devices: {', '.join(document['devices'])}",
        f"Layer on the CPU: {layer}",
    ]
    if case is not None:
        grid = pf.load(case)
        counts = {name: len(rows) for name, rows in grid.tables().items()}
        document["case"] = {"name": grid.origin.name, "base_mva": grid.base_mva, **counts}
        lines.append(repr(grid))
    finish(None, document if json else None, text="\n".join(lines))
