"""The Monte Carlo power flow."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.errors import CaseError
from pfjax.grid.former import formerly
from pfjax.grid.model import Grid
from pfjax.grid.results import Naming
from pfjax.grid.study import study, warn
from pfjax.stochastic.inputs import AbstractOutages
from pfjax.stochastic.normals import normal_of
from pfjax.stochastic.observation import TOPICS, Observer, Outputs, violations
from pfjax.stochastic.random_bits import random_bits
from pfjax.stochastic.reliability.samplers import Independent, Sobol
from pfjax.stochastic.runner import Outcome, Statistic, Stop, run_samples
from pfjax.stochastic.runner.arguments import key_of, sample_count, whole
from pfjax.stochastic.runner.digest import Identity
from pfjax.stochastic.sampled_result import MonteCarloFlow
from pfjax.stochastic.sobol import SobolPoints
from pfjax.stochastic.uncertainty import Inputs, Uncertainty, Values

Sampler = Callable[[Grid, Array], Grid]

SOBOL_REPLICATES = 16
_RESIDUAL = " less its linear part"


@formerly(
    sobol=("sampler", lambda on: Sobol(SOBOL_REPLICATES) if on else None), stop="relative_error"
)
@study(TOPICS)
def monte_carlo(
    grid: Grid,
    inputs: Inputs | Sampler | None = None,
    *,
    samples: int = 10_000,
    seed: int | Array = 0,
    load_std: float | None = None,
    outputs: Outputs = (),
    quantiles: bool = True,
    sampler: Independent | Sobol | None = None,
    control_variates: bool = False,
    q_limits: bool = False,
    regulators: bool = False,
    distributed_slack: bool = False,
    tol: float = 1e-8,
    solver: Any = None,
    relative_error: float | Stop | None = None,
    error_of: Sequence[str] = ("losses",),
    progress: bool = False,
    **run_options: Any,
) -> MonteCarloFlow:
    """Solve the AC power flow of many random cases, and gather statistics in bounded memory.

    A case with no solution is counted in `failed`, and left out of the statistics.

    Args:
        grid: The network.
        inputs: What is uncertain, such as `[LoadScale(...), Injection(...)]`; or your own
            pure function of the grid and a JAX key that returns a changed grid.
        samples: How many cases.
        seed: The same seed gives the same result on any devices, to rounding.
        load_std: Scale each load's P and Q by its own normal factor, of mean 1 and this
            deviation. With no `inputs` it is 0.05.
        outputs: What to gather besides `vm`, `p_from`, `loading`, `losses` and the violations:
            fields of a solution by name, or a function from a solution to named arrays.
        quantiles: Keep a histogram of `vm`, `loading`, `losses` and the `outputs`.
        sampler: `Independent()` by default, or `Sobol()`.
        control_variates: Sharpen each mean by the linearised power flow, whose mean is known.
        q_limits: As in `power_flow`, and so are `regulators`, `distributed_slack`, `tol`, `solver`.
        relative_error: Stop once the means of `error_of` have this standard error, as a share of
            themselves. `samples` is then the most.
        error_of: Quantities or events, such as `["any_overload"]`.
        progress: Show a bar.
        run_options: `checkpoint`, `keep`, `chunk` or `devices`, as in `run_samples`.
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"Expected a Grid, not {type(grid).__name__}. Read one with pfjax.load.")
    samples, key = sample_count(samples), key_of(seed)
    if not isinstance(sampler, Independent | Sobol | None):
        raise CaseError(f"sampler is {sampler!r}. Give Independent() or Sobol().")
    replicates = whole("replicates", sampler.replicates, 2) if isinstance(sampler, Sobol) else 1
    sobol, stop = replicates > 1, relative_error
    if not isinstance(stop, Stop | None):
        stop = Stop(stop, (error_of,) if isinstance(error_of, str) else tuple(error_of))
    observer = Observer.of(
        outputs,
        tol,
        solver,
        q_limits=q_limits,
        regulators=regulators,
        distributed_slack=distributed_slack,
    )
    draws: Any
    if callable(inputs):
        if sobol or control_variates or load_std is not None:
            raise CaseError("A sampler of your own takes no Sobol, control_variates or load_std.")
        is_pytree = not jax.tree_util.all_leaves([inputs])
        draws, central, means = inputs if is_pytree else jax.tree_util.Partial(inputs), grid, None
    else:
        draws = Uncertainty.of(grid, inputs, load_std)
        means, central = draws.at_means(grid)
    sources = [group.source for group in draws.groups] if means is not None else draws
    stream = sobol if replicates in (1, SOBOL_REPLICATES) else replicates  # as checkpoints have it
    identity = Identity(
        (grid, sources, observer.settings(), stream, control_variates),
        (grid, draws, observer, stream, control_variates),
    )
    observer, points = observer.starting_from(central), None
    if sobol:
        scramble = jax.random.fold_in(key, 2**32 - 1)  # the one index that no sample has
        points = SobolPoints.of(draws.dimensions, samples, replicates, scramble)
    data = _Study(grid, draws, observer, points, means if control_variates else None)
    if control_variates and stop:
        shapes = jax.eval_shape(observer.quantities, observer.start)
        sharpened = {name: name + _RESIDUAL for name in shapes if shapes[name].dtype == float}
        stop = dataclasses.replace(stop, outcomes=tuple(sharpened.get(n, n) for n in stop.outcomes))
    run = run_samples(
        _sample,
        data,
        samples=samples,
        seed=key,
        quantiles=observer.with_histograms() if quantiles else (),
        replicates=replicates,
        stop=stop,
        identity=identity,
        progress=progress and "Power flows",
        **run_options,
    )
    statistics = {name: each for name, each in run.statistics.items() if _RESIDUAL not in name}
    for name, plain in statistics.items():
        # The linear part has a mean of 0 over all samples, but not over those that are solved.
        if (residual := run.statistics.get(name + _RESIDUAL)) and not run.failed:
            statistics[name] = plain.with_mean_of(residual)
    limits = np.stack([grid.buses.vm_min, grid.buses.vm_max])
    if means is not None and any(isinstance(each, AbstractOutages) for each in draws.inputs):
        statistics["lost_load"] = _allowing_for_unseen(statistics["lost_load"], central)
    result = MonteCarloFlow(
        run.samples, run.failed, run.reached_target, statistics, run.kept, limits, Naming.of(grid)
    )
    for doubt in result._doubts():
        warn(grid, doubt)
    return result


def _allowing_for_unseen(lost: Statistic, grid: Grid) -> Statistic:
    """If no sample has cut load off, one more might have cut off all of it."""
    if lost.max != 0:
        return lost
    load = np.clip(grid.loads.p * grid.loads.in_service, 0, None).sum()
    return dataclasses.replace(lost, stderr=np.asarray(1.5 * load / lost.count))


class _Study(eqx.Module):
    grid: Grid
    draws: Uncertainty | Sampler
    observer: Observer
    points: SobolPoints | None
    means: Values | None  # where to linearise, for control variates


def _sample(study: _Study, key: Array, index: Array) -> Outcome:
    observer, draws, linear = study.observer, study.draws, {}
    if isinstance(draws, Uncertainty):
        size = draws.dimensions
        bits = study.points.bits(key, index, size) if study.points else random_bits(key, size)
        values = draws.values(normal_of(bits))
        grid = draws.apply(study.grid, values)
        if study.means is not None:
            linear = _linear_part(study, draws, values)
    elif not isinstance(grid := draws(study.grid, key), Grid):
        raise TypeError("A sampler must return a Grid, such as grid.with_loads(p=...).")
    solution = observer.solve(grid)
    found = observer.quantities(solution)
    residuals = {
        name + _RESIDUAL: found[name] - change
        for name, change in linear.items()
        if change.dtype == float
    }
    return Outcome(found | residuals | violations(grid, solution), ~solution.converged)


def _linear_part(study: _Study, draws: Uncertainty, values: Values) -> dict[str, Array]:
    def respond(values: Values) -> dict[str, Array]:
        return study.observer.quantities(study.observer.solve(draws.apply(study.grid, values)))

    offsets = jax.tree.map(jnp.subtract, values, study.means)
    return jax.jvp(respond, (study.means,), (offsets,))[1]
