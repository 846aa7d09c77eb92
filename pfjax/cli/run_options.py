"""The options of every subcommand that samples."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from pfjax.errors import CaseError

_LAUNCHERS = {"ompi": "OMPI_MCA_orte_hnp_uri", "slurm": "SLURM_STEP_NODELIST"}


def _join_processes(distributed: bool) -> bool:
    """Join the other processes of the job, as soon as the option is parsed: JAX must be unused."""
    if not distributed:
        return False
    launcher = next((name for name, sign in _LAUNCHERS.items() if sign in os.environ), None)
    if launcher is None:
        raise CaseError("--distributed found no job. Start the command with srun or mpirun.")
    import jax

    try:
        jax.distributed.initialize(cluster_detection_method=launcher)
    except (ValueError, RuntimeError) as error:
        raise CaseError(f"Cannot join the job's other processes: {error}") from None
    # Gloo greets its peers on descriptor 1, so our own output moves to a copy of it.
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
    os.dup2(2, 1)
    return True


def is_first_process() -> bool:
    """Whether this process is the one that reports."""
    import jax

    return jax.process_index() == 0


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
    typer.Option(
        "--distributed",
        callback=_join_processes,
        help="Share the run among the tasks of a Slurm or MPI job.",
    ),
]
DistributedSlack = Annotated[
    bool, typer.Option("--distributed-slack", help="Share the imbalance among all units.")
]
