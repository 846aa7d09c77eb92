"""`pfjax flow3`."""

from typing import Annotated

import typer

from pfjax.cli.options import Json, Out, Plot, positive
from pfjax.cli.output import finish, records


def command(
    feeder: Annotated[
        str,
        typer.Argument(
            help="An OpenDSS, pandapower or power-grid-model file, or any case to convert."
        ),
    ],
    fixed_taps: Annotated[
        bool, typer.Option("--fixed-taps", help="Leave taps and capacitors as they are set.")
    ] = False,
    tol: Annotated[float, typer.Option(callback=positive, help="Largest mismatch, pu.")] = 1e-8,
    frequency_hz: Annotated[
        float | None,
        typer.Option(callback=positive, help="Of a power-grid-model file; 50 by default."),
    ] = None,
    json: Json = False,
    plot: Plot = None,
    out: Out = None,
) -> None:
    """Solve an unbalanced three-phase power flow."""
    from pfjax.io.threephase import load_three_phase
    from pfjax.powerflow.solution import PowerFlowStatus
    from pfjax.threephase import three_phase_power_flow

    grid = load_three_phase(feeder, frequency_hz=frequency_hz)
    solution = three_phase_power_flow(grid, tol=tol, regulators=not fixed_taps)
    status, document = PowerFlowStatus(int(solution.status)), None
    solved = status <= PowerFlowStatus.ISLANDED
    if json:
        document = {
            "converged": solved,
            "status": status.word,
            "iterations": solution.iterations,
            "mismatch_pu": solution.mismatch,
            "losses_kw": float(solution.losses) * grid.base_mva * 1e3,
            "lost_load_kw": float(solution.lost_load) * grid.base_mva * 1e3,
            "notes": grid.origin.notes,
            **{name: records(table) for name, table in solution.tables().items()},
        }
    finish(solution, document, solved=solved, plot=plot, out=out)
