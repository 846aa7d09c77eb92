"""The options of every subcommand that samples."""

from pathlib import Path
from typing import Annotated

import typer

from pfjax.errors import CaseError

Samples = Annotated[int, typer.Option(min=1, max=2**32 - 1, metavar="N", help="How many to draw.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result on any devices.")]
Chunk = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="The samples that a device takes at once.")
]
Checkpoint = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Save progress here, and go on from it if it exists."),
]
Distributed = Annotated[
    bool,
    typer.Option("--distributed", help="Share the run among the tasks of a Slurm or MPI job."),
]


def join_processes(distributed: bool) -> bool:
    """Join the other processes of the job, if asked. Returns whether this one should report."""
    if not distributed:
        return True
    import jax

    try:
        jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise CaseError(
            f"Cannot join the other processes ({error}). Start the command with srun or mpirun."
        ) from None
    return jax.process_index() == 0
