"""`pfjax flow`."""

import enum
from collections.abc import Callable
from typing import Annotated, Any

import typer

import pfjax as pf
from pfjax.cli.options import Case, Dcline, Json, Out, Plot, QLimits, balanced_grid, positive
from pfjax.cli.output import finish, records


class Method(enum.StrEnum):
    """The solvers by name."""

    NEWTON = "newton"
    RECTANGULAR = "rectangular"
    XB = "xb"
    BX = "bx"
    GAUSS_SEIDEL = "gauss-seidel"
    JACOBI = "jacobi"
    ALTERNATING = "alternating"
    DC = "dc"


_SOLVERS: dict[Method, Callable[[], Any]] = {
    Method.NEWTON: lambda: pf.Newton(),
    Method.RECTANGULAR: lambda: pf.RectangularNewton(),
    Method.XB: lambda: pf.FastDecoupled("XB"),
    Method.BX: lambda: pf.FastDecoupled("BX"),
    Method.GAUSS_SEIDEL: lambda: pf.GaussSeidel(),
    Method.JACOBI: lambda: pf.Jacobi(),
    Method.ALTERNATING: lambda: pf.Alternating(),
    Method.DC: lambda: pf.DC(),
}


def command(
    case: Case,
    q_limits: QLimits = False,
    flat: Annotated[bool, typer.Option("--flat", help="Ignore the stored voltages.")] = False,
    regulators: Annotated[
        bool, typer.Option("--regulators", help="Let taps, shifters and switched shunts act.")
    ] = False,
    distributed_slack: Annotated[
        bool, typer.Option("--distributed-slack", help="Share the imbalance among all units.")
    ] = False,
    dcline: Dcline = False,
    solver: Annotated[Method, typer.Option(help="xb and bx are fast decoupled.")] = Method.NEWTON,
    tol: Annotated[float, typer.Option(callback=positive, help="Largest mismatch, pu.")] = 1e-8,
    json: Json = False,
    plot: Plot = None,
    out: Out = None,
) -> None:
    """Solve the power flow."""
    grid = balanced_grid(case, dcline=dcline)
    options: dict[str, Any] = {
        "start": "flat" if flat else None,
        "tol": tol,
        "solver": _SOLVERS[solver](),
        "q_limits": q_limits,
        "regulators": regulators,
        "distributed_slack": distributed_slack,
    }
    solution = pf.power_flow(grid, **options)
    status, document = pf.PowerFlowStatus(int(solution.status)), None
    solved = status <= pf.PowerFlowStatus.ISLANDED
    explanation = None if solved or solver == Method.DC else pf.explain(grid, **options).text
    if json:
        document = {
            "converged": solved,
            "status": status.word,
            "iterations": solution.iterations,
            "mismatch_pu": solution.mismatch,
            "losses_mw": float(solution.losses) * grid.base_mva,
            "device_losses_mw": float(solution.device_losses) * grid.base_mva,
            "lost_load_mw": float(solution.lost_load) * grid.base_mva,
            "lost_generation_mw": float(solution.lost_generation) * grid.base_mva,
            "explanation": explanation,
            "notes": grid.origin.notes,
            **{name: records(table) for name, table in solution.tables().items()},
        }
    finish(solution, document, solved=solved, text=explanation, plot=plot, out=out)
