"""`pfjax cct`."""

import math
from typing import Annotated

import typer

import pfjax as pf
from pfjax.cli import dynamics_options as shared
from pfjax.cli.dynamics_options import FaultKind, LoadKind, branch_between, fields, repeated
from pfjax.cli.options import Case, Json, Out, Plot, QLimits, positive
from pfjax.cli.output import finish

_FAULT, _BRANCH = "BUS[,X]", "FROM,TO[,CIRCUIT]"


def command(
    case: Case,
    dyr: shared.Dyr,
    fault: Annotated[str, typer.Option(metavar=_FAULT, help="A fault, bolted or through X pu.")],
    fault_kind: shared.Kind = FaultKind.THREE_PHASE,
    opened: Annotated[
        list[str] | None, repeated("--open", _BRANCH, "A branch that opens at clearing.")
    ] = None,
    horizon: shared.Horizon = 3.0,
    longest: Annotated[
        float, typer.Option(callback=positive, help="The longest clearing time to try, s.")
    ] = 1.0,
    loads: shared.Loads = LoadKind.IMPEDANCE,
    dt: shared.Dt = 0.01,
    max_spread: shared.MaxSpread = 180.0,
    q_limits: QLimits = False,
    skip_unknown: shared.SkipUnknown = False,
    json: Json = False,
    plot: Plot = None,
    out: Out = None,
) -> None:
    """Find how long a fault may last before synchronism is lost."""
    bus, x = fields("--fault", fault, _FAULT)
    ends = [fields("--open", text, _BRANCH) for text in opened or ()]
    grid, models, flow = shared.read_study(case, dyr, skip_unknown, loads, q_limits)
    found = pf.critical_clearing_time(
        grid,
        models,
        shared.fault_of(fault_kind, grid.bus_index(bus), 0.0, None, x),
        open_branches=[branch_between(grid, *each) for each in ends],
        horizon=horizon,
        longest=longest,
        dt=dt,
        flow=flow,
        max_spread=math.radians(max_spread),
    )
    document = {
        "cct_s": found.cct_s,
        "unstable_s": found.unstable_s,
        "status": pf.dynamics.ClearingStatus(int(found.status)).word,
        "horizon_s": horizon,
        "longest_s": longest,
    }
    finish(found, document if json else None, solved=bool(found.converged), plot=plot, out=out)
