"""Excitation systems, after IEEE Std 421.5 and PSS/E. All are per unit on the exciter's base.

Columns have the data sheets' names. Each model's set point is its voltage reference.
"""

from math import inf
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from pfjax.dynamics.blocks import (
    Limited,
    clip,
    lag,
    lead_lag,
    limited_lag,
    magnitude,
    quadratic_saturation,
    rectifier,
    washout,
)
from pfjax.dynamics.model import AbstractExciter, Faults, Signals, State
from pfjax.grid.elements import Values
from pfjax.grid.table import table, value

# Rate feedback round an amplifier without a lag would be an algebraic loop.
_SHORTEST_LAG = 1e-3


@table
class _Amplifier(AbstractExciter):
    """A voltage transducer, a lead-lag and a limited amplifier."""

    tr: Values = value("s", default=0.0, doc="Voltage transducer lag")
    tc: Values = value("s", default=0.0, doc="Lead-lag's lead")
    tb: Values = value("s", default=0.0, doc="Lead-lag's lag")
    ka: Values = value(doc="Amplifier gain")
    ta: Values = value("s", default=0.0, doc="Amplifier lag")
    vrmax: Values = value("pu", default=inf, unbounded=True, doc="Greatest regulator output")
    vrmin: Values = value("pu", default=-inf, unbounded=True, doc="Least regulator output")

    states: ClassVar[tuple[str, ...]] = ("sensed", "lead", "vr")
    positive: ClassVar[tuple[str, ...]] = ("ka",)
    ordered: ClassVar[tuple[tuple[str, str], ...]] = (("vrmin", "vrmax"),)

    def _steady(self, s: Signals, vr: Array) -> tuple[State, Array]:
        """The states that give `vr`, and the reference."""
        return {"sensed": s.vc, "lead": vr / self.ka, "vr": vr}, s.vc + vr / self.ka - s.vs

    def _demand(
        self, x: State, added: Array, s: Signals, low: Any = -inf, high: Any = inf
    ) -> tuple[State, Array]:
        """The first two rates, and the amplifier's input. `low` and `high` limit the error."""
        sensed, sensed_rate = lag(x["sensed"], s.vc, self.tr)
        lead, lead_rate = lead_lag(x["lead"], clip(added - sensed, low, high), self.tc, self.tb)
        return {"sensed": sensed_rate, "lead": lead_rate}, self.ka * lead


@table
class SEXS(AbstractExciter):
    """The simplified exciter. `tr` adds a transducer, which PSS/E's lacks."""

    ta_tb: Values = value(default=1.0, doc="The ratio TA / TB")
    tb: Values = value("s", default=0.0, doc="Lead-lag's lag")
    k: Values = value(doc="Gain")
    te: Values = value("s", doc="Exciter lag")
    emin: Values = value("pu", default=-inf, unbounded=True, doc="Least field voltage")
    emax: Values = value("pu", default=inf, unbounded=True, doc="Greatest field voltage")
    tr: Values = value("s", default=0.0, doc="Voltage transducer lag")

    states = ("sensed", "lead", "efd")
    positive = ("k",)
    ordered = (("emin", "emax"),)

    def initialise(self, s: Signals) -> tuple[State, Any]:
        error = s.efd / self.k
        return {"sensed": s.vc, "lead": error, "efd": s.efd}, s.vc + error - s.vs

    def evaluate(self, x: State, reference: Any, s: Signals) -> tuple[State, Any]:
        rate: State = {}
        sensed, rate["sensed"] = lag(x["sensed"], s.vc, self.tr)
        error = reference + s.vs - sensed
        lead, rate["lead"] = lead_lag(x["lead"], error, self.ta_tb * self.tb, self.tb)
        efd, rate["efd"] = limited_lag(x["efd"], self.k * lead, self.te, self.emin, self.emax)
        return rate, efd


@table
class _Rotating(_Amplifier):
    """An amplifier with rate feedback, which drives a saturating exciter."""

    ke: Values = value(default=1.0, doc="Self-excitation constant")
    te: Values = value("s", doc="Exciter time constant")
    kf: Values = value(default=0.0, doc="Rate feedback gain")
    tf: Values = value("s", default=1.0, doc="Rate feedback lag")
    e1: Values = value("pu", default=0.0, doc="Voltage of one saturation point")
    se1: Values = value(default=0.0, doc="Saturation at e1")
    e2: Values = value("pu", default=0.0, doc="Voltage of the other")
    se2: Values = value(default=0.0, doc="Saturation at e2")

    states = (*_Amplifier.states, "ve", "feedback")
    positive = ("ka", "te")

    def faults(self) -> Faults:
        yield from super().faults()
        falling = (self.e2 - self.e1) * (self.e2 * self.se2 - self.e1 * self.se1) < 0
        given = (self.e1 * self.se1 > 0) & (self.e2 * self.se2 > 0)
        yield falling & given, "has saturation that falls as voltage rises. Correct se1 and se2."
        yield (self.kf != 0) & (self.tf == 0), "has rate feedback with tf = 0. Give it a time."

    def _excess(self, ve: Array) -> Array:
        return quadratic_saturation(ve, self.e1, self.se1, self.e2, self.se2)


@table
class IEEEX1(_Rotating):
    """A DC commutator exciter: Fig. 6.16 of the book.

    As in PSS/E, `ke` = 0 is replaced by the value that starts the regulator at 0, and `vrmax` = 0
    by limits that just reach the higher saturation point. `limits_scale` makes the limits
    proportional to the terminal voltage, and `speed_scales` the output to the speed.
    """

    limits_scale: Values = value(default=False, dtype=bool, doc="Whether limits follow the voltage")
    speed_scales: Values = value(default=False, dtype=bool, doc="Whether output follows the speed")

    ordered = ()

    def faults(self) -> Faults:
        yield from super().faults()
        yield (self.vrmin > self.vrmax) & (self.vrmax != 0), "has vrmin above vrmax. Correct them."
        unknown = (self.vrmax == 0) & (self._ceiling() <= 0)
        yield unknown, "has vrmax = 0 and no saturation to derive it from. Give a limit."

    def initialise(self, s: Signals) -> tuple[State, Any]:
        ke = jnp.where(self.ke == 0, -self._excess(s.efd) / s.efd, self.ke)
        x, v_ref = self._steady(s, ke * s.efd + self._excess(s.efd))
        return x | {"ve": s.efd, "feedback": s.efd}, (v_ref, ke)

    def evaluate(self, x: State, reference: Any, s: Signals) -> tuple[State, Any]:
        v_ref, ke = reference
        fed_back, feedback_rates = self._feedback(x, s)
        rate, demand = self._demand(x, v_ref + s.vs - fed_back, s)
        vr, rate["vr"] = limited_lag(x["vr"], demand, self._lag(), *self._limits(s))
        rate["ve"] = (vr - ke * x["ve"] - self._excess(x["ve"])) / self.te
        return rate | feedback_rates, x["ve"] * jnp.where(self.speed_scales, s.speed, 1)

    def _lag(self) -> Array:
        return self.ta

    def _ceiling(self) -> Array:
        """What holds the higher saturation point, even if the other switches saturation off."""
        ke, first = self.ke * (self.ke > 0), self.e1 > self.e2
        return first * (ke + self.se1) * self.e1 + ~first * (ke + self.se2) * self.e2

    def _limits(self, s: Signals) -> tuple[Array, Array]:
        ceiling = self._ceiling()
        scale, derived = jnp.where(self.limits_scale, s.vm, 1), self.vrmax == 0
        low, high = (
            jnp.where(derived, -ceiling, self.vrmin),
            jnp.where(derived, ceiling, self.vrmax),
        )
        return scale * low, scale * high

    def _feedback(self, x: State, s: Signals) -> tuple[Array, State]:
        fed_back, rate = washout(x["feedback"], x["ve"], self.kf, self.tf)
        return fed_back, {"feedback": rate}


@table
class IEEET1(IEEEX1):
    """The IEEE type 1 exciter of 1968: `IEEEX1`, whose record has no lead-lag."""


@table
class ESDC1A(IEEEX1):
    """IEEE type DC1A: `IEEEX1`, since no under-excitation limiter is modelled."""


@table
class EXDC2(IEEEX1):
    """IEEE type DC2: `IEEEX1` fed from the terminals, so that its limits follow their voltage."""

    limits_scale: Values = value(default=True, dtype=bool)


@table
class ESDC2A(EXDC2):
    """IEEE type DC2A: `EXDC2`, since no under-excitation limiter is modelled."""


@table
class IEEET2(IEEEX1):
    """The IEEE type 2 exciter of 1968, whose rate feedback is taken from the regulator."""

    tf2: Values = value("s", default=0.0, doc="Second lag of the rate feedback")

    states = (*IEEEX1.states, "feedback_lag")

    def initialise(self, s: Signals) -> tuple[State, Any]:
        x, reference = super().initialise(s)
        return x | {"feedback": x["vr"]}, reference

    def _lag(self) -> Array:
        return jnp.where(self.ta > 0, self.ta, _SHORTEST_LAG)

    def _feedback(self, x: State, s: Signals) -> tuple[Array, State]:
        rate: State = {}
        vr = clip(x["vr"], *self._limits(s))
        change, rate["feedback"] = washout(x["feedback"], vr, self.kf, self.tf)
        fed_back, rate["feedback_lag"] = lag(x["feedback_lag"], change, self.tf2)
        return fed_back, rate


@table
class EXAC1(_Rotating):
    """An alternator with a diode bridge: Fig. 6.17 of the book."""

    kc: Values = value(default=0.0, doc="Rectifier loading factor")
    kd: Values = value(default=0.0, doc="Demagnetising factor")

    def initialise(self, s: Signals) -> tuple[State, Any]:
        # The inverse of `rectifier`. The field current is efd, so the mode depends on kc alone.
        efd, drop = s.efd, self.kc * s.field_current
        light, heavy = efd + 0.577 * drop, efd / 1.732 + drop
        middle = jnp.sqrt((efd**2 + drop**2) / 0.75)
        ve = jnp.where(drop <= 0.433 * light, light, jnp.where(drop < 0.75 * middle, middle, heavy))
        field = self._field(ve, s)
        x, v_ref = self._steady(s, field)
        return x | {"ve": ve, "feedback": field}, v_ref

    def evaluate(self, x: State, reference: Any, s: Signals) -> tuple[State, Any]:
        field = self._field(x["ve"], s)
        fed_back, feedback_rate = washout(x["feedback"], field, self.kf, self.tf)
        rate, demand = self._demand(x, reference + s.vs - fed_back, s)
        amplified, rate["vr"] = limited_lag(x["vr"], demand, self.ta, *self._amplifier_limits())
        vr = clip(amplified, self.vrmin, self.vrmax)
        rate |= {"ve": Limited((vr - field) / self.te, 0.0, inf), "feedback": feedback_rate}
        return rate, rectifier(x["ve"], self.kc * s.field_current)

    def _field(self, ve: Array, s: Signals) -> Array:
        return self.ke * ve + self._excess(ve) + self.kd * s.field_current

    def _amplifier_limits(self) -> tuple[Array, Array]:
        return self.vrmin, self.vrmax


@table
class ESAC1A(EXAC1):
    """IEEE type AC1A: `EXAC1` whose amplifier has limits of its own."""

    vamax: Values = value("pu", default=inf, unbounded=True, doc="Greatest amplifier output")
    vamin: Values = value("pu", default=-inf, unbounded=True, doc="Least amplifier output")

    ordered = (*EXAC1.ordered, ("vamin", "vamax"))

    def _amplifier_limits(self) -> tuple[Array, Array]:
        return self.vamin, self.vamax


@table
class _Thyristor(_Amplifier):
    """An amplifier with a limited error, whose ceiling falls with the field current."""

    vimax: Values = value("pu", default=inf, unbounded=True, doc="Greatest voltage error")
    vimin: Values = value("pu", default=-inf, unbounded=True, doc="Least voltage error")
    kc: Values = value(default=0.0, doc="Rectifier loading factor")

    ordered = (*_Amplifier.ordered, ("vimin", "vimax"))


@table
class EXAC4(_Thyristor):
    """An alternator with a thyristor bridge: Fig. 6.18 of the book. Its limit is on the output."""

    def initialise(self, s: Signals) -> tuple[State, Any]:
        return self._steady(s, s.efd)

    def evaluate(self, x: State, reference: Any, s: Signals) -> tuple[State, Any]:
        rate, demand = self._demand(x, reference + s.vs, s, self.vimin, self.vimax)
        vr, rate["vr"] = lag(x["vr"], demand, self.ta)
        drop = self.kc * s.field_current
        return rate, clip(vr, self.vrmin - drop, self.vrmax - drop)


@table
class EXST1(_Thyristor):
    """A static exciter fed from the terminals. Its limit is on the output."""

    kf: Values = value(default=0.0, doc="Rate feedback gain")
    tf: Values = value("s", default=1.0, doc="Rate feedback lag")

    states = (*_Amplifier.states, "feedback")

    def initialise(self, s: Signals) -> tuple[State, Any]:
        x, v_ref = self._steady(s, s.efd)
        return x | {"feedback": s.efd}, v_ref

    def evaluate(self, x: State, reference: Any, s: Signals) -> tuple[State, Any]:
        fed_back, feedback_rate = washout(x["feedback"], x["vr"], self.kf, self.tf)
        rate, demand = self._demand(x, reference + s.vs - fed_back, s, self.vimin, self.vimax)
        vr, rate["vr"] = lag(x["vr"], demand, self._lag())
        drop = self.kc * s.field_current
        efd = clip(vr, s.vm * self.vrmin - drop, s.vm * self.vrmax - drop)
        return rate | {"feedback": feedback_rate}, efd

    def _lag(self) -> Array:
        return jnp.where((self.ta == 0) & (self.kf != 0), _SHORTEST_LAG, self.ta)


@table
class ESST1A(EXST1):
    """IEEE type ST1A, with its field current limiter: Fig. 6.19 of the book.

    The stabiliser's signal joins the error if `vos` is 1, and the amplifier's output if it is 2.
    """

    vos: Values = value(default=1, dtype=int, doc="Where the stabiliser's signal joins")
    tc1: Values = value("s", default=0.0, doc="Second lead")
    tb1: Values = value("s", default=0.0, doc="Second lag")
    vamax: Values = value("pu", default=inf, unbounded=True, doc="Greatest amplifier output")
    vamin: Values = value("pu", default=-inf, unbounded=True, doc="Least amplifier output")
    klr: Values = value(default=0.0, doc="Field current limiter gain")
    ilr: Values = value("pu", default=0.0, doc="Field current limit")

    states = (*EXST1.states, "second_lead")
    ordered = (*EXST1.ordered, ("vamin", "vamax"))

    def initialise(self, s: Signals) -> tuple[State, Any]:
        early, late = self._added(s)
        x, v_ref = self._steady(s._replace(vs=early), s.efd - late)
        return x | {"feedback": s.efd, "second_lead": x["vr"]}, v_ref

    def evaluate(self, x: State, reference: Any, s: Signals) -> tuple[State, Any]:
        early, late = self._added(s)
        output = clip(x["vr"], self.vamin, self.vamax) + late
        fed_back, feedback_rate = washout(x["feedback"], output, self.kf, self.tf)
        rate, demand = self._demand(x, reference + early - fed_back, s, self.vimin, self.vimax)
        demand, rate["second_lead"] = lead_lag(x["second_lead"], demand, self.tc1, self.tb1)
        va, rate["vr"] = limited_lag(x["vr"], demand, self._lag(), self.vamin, self.vamax)
        efd = clip(va + late, s.vm * self.vrmin, s.vm * self.vrmax - self.kc * s.field_current)
        return rate | {"feedback": feedback_rate}, efd

    def _added(self, s: Signals) -> tuple[Array, Array]:
        """What joins the error, and what joins the amplifier's output."""
        limiter = jnp.maximum(self.klr * (s.field_current - self.ilr), 0)
        return jnp.where(self.vos == 2, 0, s.vs), jnp.where(self.vos == 2, s.vs, 0) - limiter


@table
class ESST3A(_Thyristor):
    """IEEE type ST3A: a compound source with an inner loop on the field voltage."""

    km: Values = value(doc="Inner loop gain")
    tm: Values = value("s", default=0.0, doc="Inner loop lag")
    vmmax: Values = value("pu", default=inf, unbounded=True, doc="Greatest inner loop output")
    vmmin: Values = value("pu", default=-inf, unbounded=True, doc="Least inner loop output")
    kg: Values = value(default=0.0, doc="Field voltage feedback gain")
    vgmax: Values = value("pu", default=inf, unbounded=True, doc="Greatest feedback")
    kp: Values = value(doc="Potential circuit gain")
    theta_p_deg: Values = value("deg", default=0.0, doc="Potential circuit angle")
    ki: Values = value(default=0.0, doc="Current circuit gain")
    xl: Values = value("pu", default=0.0, doc="Potential source reactance")
    vbmax: Values = value("pu", default=inf, unbounded=True, doc="Greatest source voltage")

    states = (*_Amplifier.states, "inner")
    positive = ("ka", "km", "vbmax")
    ordered = (*_Thyristor.ordered, ("vmmin", "vmmax"))

    def initialise(self, s: Signals) -> tuple[State, Any]:
        inner = s.efd / self._source(s)
        x, v_ref = self._steady(s, inner / self.km + jnp.minimum(self.kg * s.efd, self.vgmax))
        return x | {"inner": inner}, v_ref

    def evaluate(self, x: State, reference: Any, s: Signals) -> tuple[State, Any]:
        rate, demand = self._demand(x, reference + s.vs, s, self.vimin, self.vimax)
        vr, rate["vr"] = limited_lag(x["vr"], demand, self.ta, self.vrmin, self.vrmax)
        efd = clip(x["inner"], self.vmmin, self.vmmax) * self._source(s)
        error, tm = vr - jnp.minimum(self.kg * efd, self.vgmax), jnp.maximum(self.tm, _SHORTEST_LAG)
        _, rate["inner"] = limited_lag(x["inner"], self.km * error, tm, self.vmmin, self.vmmax)
        return rate, efd

    def _source(self, s: Signals) -> Array:
        kp = self.kp * jnp.exp(1j * jnp.radians(self.theta_p_deg))
        ve = magnitude(kp * s.v + 1j * (self.ki + kp * self.xl) * s.current)
        return jnp.minimum(rectifier(ve, self.kc * s.field_current), self.vbmax)


@table
class CompoundExciter(IEEEX1):
    """`IEEEX1` with phase compounding: |kv V + j ki I|, up to `vbmax`, helps the regulator.

    This reads Fig. 6.15 of the book from its prose. `ke` = 0 is taken as it stands.
    """

    kv: Values = value(default=0.0, doc="Compounding gain on voltage")
    ki: Values = value(default=0.0, doc="Compounding gain on current")
    vbmax: Values = value("pu", default=inf, unbounded=True, doc="Greatest compounding voltage")

    def initialise(self, s: Signals) -> tuple[State, Any]:
        x, v_ref = self._steady(s, self.ke * s.efd + self._excess(s.efd) - self._compound(s))
        return x | {"ve": s.efd, "feedback": s.efd}, (v_ref, self.ke)

    def evaluate(self, x: State, reference: Any, s: Signals) -> tuple[State, Any]:
        rate, efd = super().evaluate(x, reference, s)
        return rate | {"ve": rate["ve"] + self._compound(s) / self.te}, efd

    def _compound(self, s: Signals) -> Array:
        return jnp.minimum(magnitude(self.kv * s.v + 1j * self.ki * s.current), self.vbmax)
