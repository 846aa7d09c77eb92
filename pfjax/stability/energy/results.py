"""What the stages of the energy function return."""

import enum
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from pfjax.dynamics.model import generator_id
from pfjax.dynamics.start import AbstractDynamicResult
from pfjax.grid.results import Naming
from pfjax.numerics.status import Status
from pfjax.stability.energy.machines import Angles, Mode

if TYPE_CHECKING:
    import pandas as pd


class EnergyStatus(Status):
    """How the energy function ended. Compare a result's `status` array with these."""

    # An earlier stage's failure has a larger number, so a maximum keeps the first cause.
    FOUND = 0
    NO_EXIT = 1
    NO_UEP = 2
    NO_NETWORK_SOLUTION = 3
    NO_SEP = 4
    ISLANDED = 5
    NO_POWER_FLOW = 6
    CONVERGED = FOUND
    NOT_CONVERGED = NO_UEP

    @property
    def reason(self) -> str:
        """What it means, and what to try."""
        return (
            "found",
            "the sustained fault does not reach the stability boundary within `longest`",
            "no unstable equilibrium of type 1 was found. Try a mode or RobustNewton, or simulate",
            "the network has no solution at some angles. Raise the loads' vm_min, or simulate",
            "the cleared network has no stable equilibrium near the initial angles",
            "the cleared network has machines in separate islands. Simulate it",
            "there is no power flow to start from. pfjax.explain(grid) says why",
        )[self]


class FoundBy(enum.IntEnum):
    """How an equilibrium was reached. Compare a result's `found_by` array with these."""

    GIVEN_START = 0
    BCU = 1
    CANDIDATES = 2


class AbstractStage(AbstractDynamicResult):
    """A result with a status."""

    status: Int[Array, ""] = eqx.field(kw_only=True)  # an EnergyStatus

    _statuses = EnergyStatus

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is `FOUND`."""
        return self.status == EnergyStatus.FOUND

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.status.shape

    @property
    def _outcome(self) -> EnergyStatus:
        return EnergyStatus(int(self.status))


def machine_table(naming: Naming, generator: Array, **columns: Any) -> "pd.DataFrame":
    """A table of machines, by their generators' rows."""
    table = naming.table("generators").iloc[np.asarray(generator)]
    return table.assign(**{name: np.asarray(column) for name, column in columns.items()})


class Equilibrium(AbstractStage):
    """A point of equal accelerations. Angles are in radians from the centre of angle.

    After a failure its values are finite, so that derivatives stay so, but mean nothing.
    """

    angle: Angles
    power: Float[Array, " machine"]  # electrical
    v: Complex[Array, " bus"]
    mode: Mode  # the machines that advance; none at a stable equilibrium
    unstable_directions: Int[Array, ""]  # its type
    found_by: Int[Array, ""]  # a FoundBy
    steps: Int[Array, ""]
    rejected_steps: Int[Array, ""]
    mismatch: Float[Array, " step"]  # Σ residual² at each iterate, then NaN
    generator: Int[Array, " machine"]
    _naming: Naming = eqx.field(static=True)

    def advanced(self, most: int = 6) -> str:
        """The machines of the mode by bus, with their ids where a bus has several."""
        units, ids = self._naming.generators, self._naming.buses["id"]
        names = [
            f"{ids[units['bus'][row]]}"
            + (f":{generator_id(units, row)}" if sum(units["bus"] == units["bus"][row]) > 1 else "")
            for row in np.asarray(self.generator)[np.asarray(self.mode)]
        ]
        return (
            f"bus{'es' * (len(names) > 1)} "
            + ", ".join(names[:most])
            + (f" and {len(names) - most} more" * (len(names) > most))
        )

    def _summary(self) -> str:
        effort = f"{self.steps} steps, {self.rejected_steps} rejected"
        if not self.converged:
            return f"No equilibrium of {self._naming.name} ({effort}): {self._outcome.reason}."
        if not self.mode.any():
            return f"Stable equilibrium of {self._naming.name} ({effort})."
        return (
            f"Unstable equilibrium of {self._naming.name} ({effort}). Advanced: {self.advanced()}."
        )

    def _tables(self) -> dict[str, "pd.DataFrame"]:
        import pandas as pd

        known, naming = 1 if self.converged else np.nan, self._naming
        angle, power, v = (known * np.asarray(each) for each in (self.angle, self.power, self.v))
        columns = {"angle_deg": np.degrees(angle), "p_mw": power * naming.base_mva}
        mismatch = pd.DataFrame({"mismatch": np.asarray(self.mismatch)}).rename_axis("step")
        return {
            "machines": machine_table(naming, self.generator, **columns, advanced=self.mode),
            "buses": naming.table("buses", vm_pu=np.abs(v), va_deg=np.angle(v, deg=True)),
            "steps": mismatch.dropna(),
        }


class EnergyMargin(AbstractStage):
    """The energy margin of one fault, and its clearing times. Energies are in pu·rad.

    They run along one straight line from the clearing point to the unstable equilibrium, and are
    NaN without one. A clearing time is infinite if none is found up to `longest`.
    """

    margin: Float[Array, ""]  # potential - kinetic; negative if unstable
    normalised_margin: Float[Array, ""]  # over `kinetic`
    positional: Float[Array, ""]
    magnetic: Float[Array, ""]  # with the dissipated energy
    kinetic: Float[Array, ""]  # of the mode against the rest, unless `corrected` is false
    total_kinetic: Float[Array, ""]
    cct_s: Float[Array, ""]  # the first zero of the margin
    exit_cct_s: Float[Array, ""]  # when the total energy reaches the exit point's potential
    exit_s: Float[Array, ""]  # when the sustained fault reaches the exit point
    clearing_s: Float[Array, ""]
    clearing_angle: Angles
    clearing_speed: Float[Array, " machine"]  # rad/s
    trials: Float[Array, "trial 2"]  # clearing times and their margins, then NaN
    sep: Equilibrium
    uep: Equilibrium

    @property
    def potential(self) -> Float[Array, ""]:
        """The potential energy from the clearing point to the unstable equilibrium."""
        return self.positional + self.magnetic

    @property
    def mode(self) -> Mode:
        """The machines that advance."""
        return self.uep.mode

    def clearing_summary(self) -> str:
        """A line about the two clearing times, or why one is missing."""
        by_exit = f"{_seconds(self.exit_cct_s)} by the exit point"
        if not self.converged:
            known = f" The clearing time is {by_exit}." * bool(np.isfinite(self.exit_cct_s))
            return f"No direct estimate: {self._outcome.reason}.{known}"
        return (
            f"Direct estimate of the clearing time: {_seconds(self.cct_s)}, and {by_exit}. "
            f"Advanced: {self.uep.advanced()}."
        )

    def _summary(self) -> str:
        title = f"Energy margin in {self.sep._naming.name}, cleared at {self.clearing_s:g} s"
        margin = f"{self.margin:z.4f}, or {self.normalised_margin:.3g} times the kinetic energy"
        return f"{title}: {margin if self.converged else 'unknown'}.\n{self.clearing_summary()}"

    def _tables(self) -> dict[str, "pd.DataFrame"]:
        import pandas as pd

        names = "clearing_s cct_s exit_cct_s exit_s margin normalised_margin potential positional"
        names += " magnetic kinetic total_kinetic"
        row = {name: float(getattr(self, name)) for name in names.split()}
        sep, uep = (each._tables()["machines"]["angle_deg"] for each in (self.sep, self.uep))
        machines = machine_table(
            self.sep._naming,
            self.sep.generator,
            clearing_deg=np.degrees(self.clearing_angle),
            clearing_rad_per_s=self.clearing_speed,
            sep_deg=sep,
            uep_deg=uep,
            advanced=self.mode,
        )
        return {
            "margin": pd.DataFrame([{"status": self._outcome.word} | row]),
            "machines": machines,
        }


def _seconds(time: Array) -> str:
    return f"{time:.4f} s" if np.isfinite(time) else "none" if time > 0 else "unknown"
