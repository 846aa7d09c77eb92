"""The simulation function."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import diffrax
import jax
from jax.typing import ArrayLike

from pfjax.backend.compiling import is_tracing, quick_jit
from pfjax.dynamics.catalogue import Models
from pfjax.dynamics.events import AbstractEvent
from pfjax.dynamics.model import AbstractModel
from pfjax.dynamics.run import run
from pfjax.dynamics.sequences import SequenceData
from pfjax.dynamics.settings import as_numbers, saved_times, settings_of
from pfjax.dynamics.system import DynamicSystem, initialise
from pfjax.dynamics.trajectory import Trajectory
from pfjax.dynamics.unbalanced import couplings_of, is_unbalanced
from pfjax.grid.former import formerly
from pfjax.grid.model import Grid
from pfjax.grid.origin import Topic
from pfjax.grid.study import study, warn
from pfjax.powerflow.solution import PowerFlowSolution
from pfjax.progress import progress_bar


@formerly(flow="start")
@study(Topic.DYNAMICS)
def simulate(
    grid: Grid,
    models: Models | Iterable[AbstractModel] | AbstractModel,
    events: Iterable[AbstractEvent] | AbstractEvent = (),
    *,
    until: float | None = None,
    save_every: float = 0.01,
    times: ArrayLike | None = None,
    dt: ArrayLike = 0.01,
    step_error: ArrayLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    start: PowerFlowSolution | None = None,
    sequences: SequenceData | None = None,
    max_spread: ArrayLike = math.pi,
    stop_when_unstable: bool = False,
    keep_states: bool = False,
    progress: bool = False,
) -> Trajectory:
    """Simulate from the power flow's steady state. Works under `jit`, `vmap` and `grad`.

    A loss of synchronism or a failed step is the result's `status`, and raises nothing. The times
    `lost_at` and `failed_at` have no derivative, and there is none by `dt`.

    Args:
        grid: The network.
        models: Tables of machines, controls, loads and devices. Other loads are constant
            impedances.
        events: Faults, switchings and trips.
        until: The end of the run in seconds. It sets the result's shape, so it is not traced.
        save_every: The longest time between saved points. The verdict is judged at these.
        times: The rising times to save at, in place of `until` and `save_every`.
        dt: The step. A step that does not converge is halved.
        step_error: If given, steps adapt from `dt` to keep their estimated error this small.
            1e-5 suits runs of many minutes.
        solver: `Trapezoid`, or `TRBDF2` if steps adapt; `ImplicitEuler`; `StormerNumerov`; or
            any explicit solver of diffrax, which alternates with solving the network.
        adjoint: How diffrax differentiates. Forward mode needs `diffrax.ForwardMode()`.
        start: The power flow of `grid` to start from. By default it is solved, and the units that
            the stored solution shows at a reactive limit stay there.
        sequences: The negative and zero sequences, for unbalanced faults.
        max_spread: Synchronism is lost when two machines of an island are further apart.
        stop_when_unstable: End a run soon after that, which saves time in a batch.
        keep_states: Save every state of every model.
        progress: Show a bar, outside transformations.
    """
    events = (events,) if isinstance(events, AbstractEvent) else tuple(events)
    saved = saved_times(until, save_every, times)
    system = prepare(grid, models, events, start, sequences)
    settings = settings_of(
        system.condition.models,
        dt=dt,
        solver=solver,
        max_spread=max_spread,
        stop=stop_when_unstable,
        step_error=step_error,
    )
    settings = settings._replace(adjoint=adjoint or settings.adjoint, keep_states=keep_states)
    arguments = system, jax.tree.map(as_numbers, events), saved, settings
    if not progress or is_tracing(arguments):
        return run(*arguments)
    with progress_bar("Seconds", math.ceil(saved[-1]), True) as show:
        return jax.block_until_ready(run(*arguments, lambda time: show(math.ceil(time))))


def prepare(
    grid: Grid,
    models: Any,
    events: tuple[AbstractEvent, ...],
    flow: PowerFlowSolution | None,
    sequences: SequenceData | None,
) -> DynamicSystem:
    """Check the events, and initialise a system that can take them."""
    for event in events:
        if not isinstance(event, AbstractEvent):
            raise TypeError(f"Expected an event such as Fault, not {type(event).__name__}.")
        event.check(grid)
    system = initialise(grid, models, start=flow, couplings=couplings_of(grid, events))
    for event in events:
        event.check_models(system.condition.models)
    if not is_unbalanced(events):
        return system
    if sequences is None:
        warn(grid, "The sequence impedances are assumed, as pfjax.dynamics.SequenceData describes.")
        for omission in grid.origin.omissions:
            if Topic.UNBALANCE in omission.topics:
                warn(grid, omission.sentence)
    sequences = jax.tree.map(as_numbers, sequences or SequenceData())
    networks = _sequence_networks(sequences, grid, system.condition.models)
    return dataclasses.replace(system, condition=system.condition._replace(sequences=networks))


_sequence_networks = quick_jit(SequenceData.networks)
