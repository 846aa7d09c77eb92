"""The energy function of one fault, from the grid to the margin."""

from collections.abc import Sequence

from jax.typing import ArrayLike

from pfjax.dynamics.events import AbstractEvent
from pfjax.dynamics.sequences import SequenceData
from pfjax.grid.former import formerly
from pfjax.grid.model import Grid
from pfjax.grid.origin import Topic
from pfjax.grid.study import study
from pfjax.powerflow.solution import PowerFlowSolution
from pfjax.stability.energy.controlling import from_exit_point
from pfjax.stability.energy.equilibria import (
    Solver,
    stable_equilibrium,
    unstable_equilibrium,
    unstable_start,
)
from pfjax.stability.energy.exit_point import exit_point
from pfjax.stability.energy.fault_case import Disturbance, GivenModels, disturbance
from pfjax.stability.energy.margins import Rule, margin_of
from pfjax.stability.energy.results import EnergyMargin


@formerly(flow="start")
@study(Topic.DYNAMICS)
def energy_margin(
    grid: Grid,
    models: GivenModels,
    fault: ArrayLike | AbstractEvent,
    *,
    open_branches: Sequence[ArrayLike] | ArrayLike = (),
    clearing_s: ArrayLike = 0.1,
    mode: ArrayLike | None = None,
    longest: float = 1.0,
    reduced: bool = False,
    heun_steps: int | None = None,
    divisions: int | None = 20,
    corrected: bool = True,
    solver: Solver | None = None,
    candidates: int = 50,
    start: PowerFlowSolution | None = None,
    sequences: SequenceData | None = None,
) -> EnergyMargin:
    """A fault's first-swing energy margin and clearing time, without simulating the swing.

    It works under `jit`, `vmap` and `grad`; derivatives hold the mode fixed. The estimate is no
    safe bound. Islanding and a missing equilibrium are the result's `status`, and raise nothing.
    The method is that of Abu-Elnaga's thesis on the sparse transient energy function, 1987.

    Args:
        grid: The network.
        models: `GENCLS` machines, whose damping is left out; and any `ZipLoad` and
            `ExponentialLoad`, at the nominal frequency. Other loads are constant impedances.
        fault: As for `critical_clearing_time`, like `open_branches`, `start` and `sequences`.
        clearing_s: The clearing time of the margin.
        mode: The positions of the generators that advance, or a mask of the machines such as a
            result's `mode`. By default `controlling_equilibrium` finds it.
        longest: How long the sustained fault is followed, in seconds.
        reduced: Work on the dense matrix among the machines. It needs impedance loads.
        heun_steps: Reach a clearing time in this many steps of Heun's method, as the thesis does.
            1 is constant acceleration. By default the fault is integrated accurately.
        divisions: The trapezoids of the path integral. None is the reduced form's closed form.
        corrected: Count only the kinetic energy of the mode against the other machines.
        solver: `CubicNewton` by default, `RobustNewton` or `pfjax.Newton`, for both equilibria.
        candidates: As for `controlling_equilibrium`.
    """
    case = disturbance(
        grid,
        models,
        fault,
        open_branches=open_branches,
        clearing_s=clearing_s,
        longest=longest,
        reduced=reduced,
        heun_steps=heun_steps,
        start=start,
        sequences=sequences,
    )
    return later_stages(case, mode, Rule(divisions, corrected).checked(case), solver, candidates)


def later_stages(
    case: Disturbance, mode: ArrayLike | None, rule: Rule, solver: Solver | None, candidates: int
) -> EnergyMargin:
    """Stages 2 to 5."""
    sep = stable_equilibrium(case, solver=solver)
    ridge = exit_point(case, sep)
    if mode is None:
        uep = from_exit_point(case, sep, ridge, solver, candidates)
    else:
        uep = unstable_equilibrium(case, sep, unstable_start(case, sep, mode), solver=solver)
    return margin_of(case, sep, uep, ridge, rule)
