"""A table of injections, solved as a time series."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.errors import CaseError
from pfjax.grid.model import Grid
from pfjax.grid.origin import Topic
from pfjax.grid.results import Naming
from pfjax.grid.study import study
from pfjax.stochastic.distributions import checked
from pfjax.stochastic.observation import TOPICS, Observer, Outputs, violations
from pfjax.stochastic.runner import Outcome, run_samples
from pfjax.stochastic.runner.digest import Identity
from pfjax.stochastic.series_result import TimeSeries

_OUTLINE = ("status", "load", "vm_min", "vm_max", "loading_max")
_SHARED = ("losses", "any_voltage", "any_overload")  # kept for each step, and summed up too


class Injections(Protocol):
    """Per unit, with one row a step. `pfjax.io.Scenarios` is one."""

    @property
    def names(self) -> Sequence[Any]: ...
    @property
    def load_p(self) -> np.ndarray: ...
    @property
    def load_q(self) -> np.ndarray: ...
    @property
    def generator_p(self) -> np.ndarray: ...


@study(TOPICS | Topic.TIME_SERIES)
def time_series(
    grid: Grid,
    injections: Injections,
    *,
    outputs: Outputs = (),
    keep: Collection[str] = (),
    q_limits: bool = False,
    regulators: bool = False,
    distributed_slack: bool = False,
    tol: float = 1e-8,
    solver: Any = None,
    progress: bool = False,
    **run_options: Any,
) -> TimeSeries:
    """Solve the power flow of each row of a table. The steps are independent, and run in batches.

    Args:
        grid: The network. Regulators start every step from its settings.
        injections: A `pfjax.io.Scenarios`, from `pfjax.io.read_scenarios` or from your arrays.
        keep: The outputs to return for every step, such as "vm".
        outputs: As in `monte_carlo`, and so are the rest.
    """
    table, names = _checked_table(grid, injections), np.array(injections.names, str)
    observer = Observer.of(
        outputs,
        tol,
        solver,
        q_limits=q_limits,
        regulators=regulators,
        distributed_slack=distributed_slack,
    )
    # The histograms are placed by the first steps solved, so those must span the seasons.
    order = np.random.default_rng(0).permutation(len(names))
    identity = Identity((grid, table, observer.settings()), (grid, table, observer))
    observer = observer.starting_from(_at(grid, [column.mean(axis=0) for column in table]))
    run = run_samples(
        _step,
        (grid, observer, table, order),
        samples=len(names),
        quantiles=observer.with_histograms(),
        keep=(*_OUTLINE, *_SHARED, *keep),
        identity=identity,
        progress=progress and "Power flows",
        **run_options,
    )
    steps = {name: rows[np.argsort(order)] for name, rows in run.kept.items()}
    steps["status"] = steps["status"].astype(int)
    statistics = {name: each for name, each in run.statistics.items() if name not in _OUTLINE}
    return TimeSeries(names, steps, statistics, Naming.of(grid))


def _checked_table(grid: Grid, injections: Injections) -> list[np.ndarray]:
    table, steps = [], len(injections.names)
    if not steps:
        raise CaseError("The time series has no steps. Give at least one row.")
    for name, rows in (
        ("load_p", grid.loads),
        ("load_q", grid.loads),
        ("generator_p", grid.generators),
    ):
        table.append(checked(name, getattr(injections, name)))
        if table[-1].shape != (steps, len(rows)):
            raise CaseError(
                f"{name} has shape {table[-1].shape}. Give a row for each of the {steps} names, "
                f"and a column for each of the {len(rows)} {type(rows).__name__.lower()}."
            )
    return table


def _at(grid: Grid, row: list[Any]) -> Grid:
    return grid.with_loads(p=row[0], q=row[1]).with_generators(p=row[2])


def _step(data: tuple[Grid, Observer, list[Array], Array], key: Array, index: Array) -> Outcome:
    grid, observer, table, order = data
    grid = _at(grid, [column[order[index]] for column in table])
    solution = observer.solve(grid)
    outline = {
        "status": solution.status,
        "load": grid.loads.p @ grid.loads.in_service,
        "vm_min": jnp.min(solution.vm, where=solution.energised, initial=jnp.inf),
        "vm_max": solution.vm.max(),
        "loading_max": solution.loading.max(initial=0),
    }
    events = {name: each & solution.converged for name, each in violations(grid, solution).items()}
    return Outcome(observer.quantities(solution) | outline | events, ~solution.converged)
