"""The transient stability limit of one unit's output."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from pfjax.backend.compiling import filter_jit, is_tracing
from pfjax.dynamics.events import AbstractEvent
from pfjax.dynamics.settings import as_numbers, check_positive
from pfjax.dynamics.start import AbstractDynamicResult
from pfjax.errors import CaseError
from pfjax.grid.elements import BusKind
from pfjax.grid.model import Grid
from pfjax.grid.origin import Topic
from pfjax.grid.positions import checked_positions
from pfjax.grid.results import Naming
from pfjax.grid.study import study
from pfjax.numerics.refusals import lacking_derivative
from pfjax.numerics.roots.crossing import Crossing, find_crossing, implicit_crossing
from pfjax.numerics.status import Status
from pfjax.stability.energy.controlling import controlling_equilibrium
from pfjax.stability.energy.equilibria import (
    Solver,
    mode_mask,
    stable_equilibrium,
    start_of,
    unstable_equilibrium,
)
from pfjax.stability.energy.fault_case import Disturbance, GivenModels, as_models, disturbance
from pfjax.stability.energy.machines import Mode
from pfjax.stability.energy.margins import Rule, energies
from pfjax.stability.energy.network import unless
from pfjax.stability.energy.results import Equilibrium

if TYPE_CHECKING:
    import pandas as pd

_MOST_STEPS = 50


class LimitStatus(Status):
    """How the search for a limit ended. Compare a result's `status` array with these."""

    FOUND = 0
    ALWAYS_STABLE = 1  # for 50 steps up
    NEVER_STABLE = 2  # down to no output
    NO_MARGIN = 3  # the power flow or an equilibrium is lost before the margin reaches zero
    CONVERGED = FOUND
    NOT_CONVERGED = NO_MARGIN


class StabilityLimit(AbstractDynamicResult):
    """The output of one unit at which a fault's energy margin is zero."""

    p: Float[Array, ""]  # per unit; NaN unless it was found
    initial_p: Float[Array, ""]
    generator: Int[Array, ""]
    mode: Mode  # held throughout
    trials: Float[Array, "trial 2"]  # outputs and their margins, then NaN
    status: Int[Array, ""]  # a LimitStatus
    _naming: Naming = eqx.field(static=True)

    _statuses = LimitStatus

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the limit was found."""
        return self.status == LimitStatus.FOUND

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.status.shape

    def _summary(self) -> str:
        naming, row = self._naming, int(self.generator)
        trials = self._tables()["trials"]
        stable = trials["p_mw"][trials["margin"] > 0]
        last = f"above {stable.max():.1f} MW" if len(stable) else "at any output tried"
        outcomes = [
            f"{self.p * naming.base_mva:.1f} MW, from {self.initial_p * naming.base_mva:.1f} now",
            f"{last}, the most that was tried",
            "none. The margin is negative even with no output",
            f"unknown. There is no power flow or no equilibrium {last}",
        ]
        unit = f"generator {row + 1} at bus {naming.buses['id'][naming.generators['bus'][row]]}"
        return f"Stability limit of {unit} in {naming.name}: {outcomes[int(self.status)]}."

    def _tables(self) -> dict[str, "pd.DataFrame"]:
        import pandas as pd

        base, (p, margin) = self._naming.base_mva, np.asarray(self.trials).T
        row = {"limit_mw": float(self.p) * base, "initial_mw": float(self.initial_p) * base}
        limit = self._naming.table("generators").iloc[[int(self.generator)]]
        trials = pd.DataFrame({"p_mw": p * base, "margin": margin}).dropna(subset="p_mw")
        return {
            "limit": limit.assign(**row, status=LimitStatus(int(self.status)).word),
            "trials": trials.sort_values("p_mw", ignore_index=True),
        }


@study(Topic.DYNAMICS)
def stability_limit(
    grid: Grid,
    models: GivenModels,
    fault: ArrayLike | AbstractEvent,
    generator: ArrayLike,
    *,
    open_branches: Sequence[ArrayLike] | ArrayLike = (),
    clearing_s: ArrayLike = 0.1,
    mode: ArrayLike | None = None,
    step: ArrayLike = 0.2,
    longest: float = 1.0,
    reduced: bool = False,
    heun_steps: int | None = None,
    divisions: int | None = 20,
    corrected: bool = True,
    solver: Solver | None = None,
) -> StabilityLimit:
    """How much a unit may produce before a fault's energy margin is zero.

    The slack bus takes up the change, and the unit's own limits are ignored. Each trial has its own
    power flow and equilibria, in the mode of the given dispatch. It works under `jit`, `vmap` and
    `grad`.

    Args:
        grid: The network.
        models: As for `energy_margin`, like the other arguments.
        fault: A bus's position, or a `Fault`.
        generator: The position of the unit.
        step: The change of output between trials until the margin changes sign, per unit.
    """
    check_positive(step=step)
    options: Any = {"longest": longest, "reduced": reduced, "heun_steps": heun_steps}
    opened = jax.tree.map(as_numbers, open_branches)
    given: Any = grid, as_models(models), jax.tree.map(as_numbers, fault), opened
    case = disturbance(*given[:3], open_branches=opened, clearing_s=clearing_s, **options)
    row, rule = _checked_unit(grid, generator), Rule(divisions, corrected).checked(case)
    if mode is None:
        mode = controlling_equilibrium(case, stable_equilibrium(case, solver=solver)).mode
    else:
        mode = mode_mask(case, mode)
    function = functools.partial(_deficit, rule, solver, options)
    deficit = Partial(function, *given, case.clearing_s, mode, row)
    p = jnp.asarray(grid.generators.p).at[row].get(mode="fill")
    high = p + _MOST_STEPS * step
    crossing = find_crossing(deficit, p, step, 0.0, high, tolerance=1e-8, history=2 * _MOST_STEPS)
    if is_tracing(deficit):
        # Implicit derivatives would take an infinite limit for 0.
        bounded = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf, False, 0, 1e12, -1e12), deficit)
        crossing = crossing._replace(x=implicit_crossing(bounded, crossing))
    return _limit(crossing, p, row, mode, case)


def _checked_unit(grid: Grid, generator: Any) -> Array:
    units = grid.generators
    row = checked_positions(generator, len(units), "generator", ndim=0)
    needed = row, grid.buses.kind, units.in_service, units.holds_voltage
    if not any(isinstance(x, jax.core.Tracer) for x in needed):
        at, holding = int(row), np.asarray(units.in_service) & np.asarray(units.holds_voltage)
        first = np.flatnonzero((units.bus == units.bus[at]) & holding)[:1]
        slack = np.asarray(grid.buses.kind)[units.bus[at]] == BusKind.SLACK and at in first
        if slack or not np.asarray(units.in_service)[at]:
            state = "is the slack" if slack else "is out of service"
            raise CaseError(f"The generator at position {at} {state}. Give another.")
    return row


def _deficit(rule: Rule, solver: Solver | None, options: Any, *values: Any) -> Array:
    grid, models, fault, opened, clearing_s, mode, row, p = values
    grid = grid.with_generators(p=jnp.asarray(grid.generators.p).at[row].set(p))
    case = disturbance(grid, models, fault, open_branches=opened, clearing_s=clearing_s, **options)
    sep = stable_equilibrium(case, solver=solver)
    start = start_of(case.network, sep.angle, mode)
    return _shortfall(rule, case, unstable_equilibrium(case, sep, start, solver=solver))


@filter_jit
def _shortfall(rule: Rule, case: Disturbance, uep: Equilibrium) -> Array:
    return unless(uep.converged) - energies(rule, case, uep.angle, uep.mode, case.clearing_s).margin


@filter_jit
def _limit(
    crossing: Crossing, p: Array, row: Array, mode: Mode, case: Disturbance
) -> StabilityLimit:
    outcomes = [crossing.found, crossing.negative, crossing.positive]
    status = jnp.select(outcomes, range(len(outcomes)), LimitStatus.NO_MARGIN.value)
    limit, trials = crossing.x + unless(crossing.found), crossing.trials * jnp.array([1, -1])
    trials = lacking_derivative(trials, limit, "A trial of a search")
    fields = limit, p, row, mode, trials, status, case._naming
    return StabilityLimit(*fields, off_stored_state=case.off_stored_state)
