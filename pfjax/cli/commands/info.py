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
    """Show the versions, the devices, which layer solves and where compiled code is kept."""
    import jax

    from pfjax.backend import cache
    from pfjax.backend.platform import layer as layer_in_use

    backend, (folder, no_cache) = layer_in_use(), cache.place()
    stored = [each.st_size for each in cache.entries(folder).values()] if folder else []
    document: dict[str, Any] = {
        "pfjax": pf.__version__,
        "jax": jax.__version__,
        "python": platform.python_version(),
        "devices": [str(device) for device in jax.devices()],
        **vars(backend),
        "cache": {"folder": folder and str(folder), "programs": len(stored), "bytes": sum(stored)},
    }
    layer = f"native C++ kernels, {backend.instruction_set}, threads: {backend.threads}"
    if backend.layer != "native":
        layer = f"portable JAX, because {backend.reason}"
    lines = [
        f"pfjax {pf.__version__}, JAX {jax.__version__}, Python {platform.python_version()}",
        f"Devices: {', '.join(document['devices'])}",
        f"Layer on the CPU: {layer}",
        f"Compiled programs: {len(stored)}, {sum(stored) / 2**20:.1f} MiB, in {folder}"
        if folder
        else f"Compiled programs are not stored: {no_cache}",
    ]
    if case is not None:
        grid = pf.load(case)
        counts = {name: len(rows) for name, rows in grid.tables().items()}
        document["case"] = {"name": grid.origin.name, "base_mva": grid.base_mva, **counts}
        lines.append(repr(grid))
    finish(None, document if json else None, text="\n".join(lines))
