"""Generators, solar plants and storage."""

import math

import numpy as np

from pfjax.io.opendss.curves import LoadShape
from pfjax.io.opendss.loads import (
    FIXED_Q,
    FIXED_X,
    IMPEDANCE,
    SHAPE_KINDS,
    Injection,
    kvar_at,
    power_factor_of,
)
from pfjax.io.opendss.syntax import Word
from pfjax.io.threephase_draft import BASE_VA, PhaseDraft

_STATES = {"idling": 0, "charging": -1, "discharging": 1}


class _Producer(Injection):
    table = "generators"

    def produce(self, draft: PhaseDraft, kva: complex, model: int) -> None:
        """Add it with the behaviour of a generator of this model."""
        if self.flag("balanced") and self.phases == 3:
            self.circuit.remark(
                f"{self} has equal powers in its phases, not balanced currents.", warn=True
            )
        laws = {
            2: IMPEDANCE,
            4: FIXED_Q,
            5: FIXED_X,
            7: {"current_limited": True, "u_max": math.inf},
        }
        band = {"u_min": self.number("vminpu", 0.9), "u_max": self.number("vmaxpu", 1.1)}
        self.connect(draft, kva, **band | laws.get(model, {}))

    def refuse_user_model(self, number: int) -> None:
        """Raise if it takes its behaviour from a library."""
        if self.count("model", 1, 7) == number:
            raise self.error("has a user-written model, which is never run. Use model=1.")


class Generator(_Producer):
    """Model 3 holds its voltage, and the others their output."""

    def start(self) -> None:
        self.kw, self.kvar, self.pf = 1000.0, 60.0, 0.88

    def changed(self, name: str, word: Word) -> None:
        if name == "kvar":
            self.kvar = word.number()
            self.pf = power_factor_of(self.kw, self.kvar, 1.0)
        elif name in ("kw", "pf"):
            self.kw = word.number() if name == "kw" else self.kw
            self.pf = self.power_factor(self.pf) if name == "pf" else self.pf
            self.kvar = kvar_at(self.kw, self.pf)
        elif name in SHAPE_KINDS and word.key != "none":
            followed = self.circuit.find("loadshape", word)
            if followed.flag("useactual"):
                peak = np.abs(followed.shape.p).argmax()
                self.kw, self.kvar = followed.shape.p[peak], followed.shape.q[peak] * followed.has_q
                self.pf = power_factor_of(self.kw, self.kvar, 1.0)

    def build(self, draft: PhaseDraft) -> None:
        self.refuse_user_model(6)
        if self.number("dispvalue", 0) > 0 and not self.flag("forceon"):
            raise self.error("is dispatched by dispvalue, which is not supported. Remove that.")
        model = self.count("model", 1, 7)
        scale = 1.0 if self.status == "fixed" else self.circuit.multiplier("genmult")
        if model != 3:
            kvar = self.kvar * (1.0 if model in (4, 5) else scale)
            return self.produce(draft, complex(self.kw * scale, kvar), model)
        starts, ends, closed = self.ports(draft)
        share = 1e3 / self.phases / BASE_VA
        volts = self.phase_volts(self.positive("kv", 12.47), self.is_delta)
        q_min, q_max = (
            self.number(name, 0)
            if self.latest(name, "kw", "pf", "kvar") == name
            else factor * self.kvar
            for name, factor in (("minkvar", -2), ("maxkvar", 2))
        )
        row = draft.add(
            "regulating_generators",
            from_node=starts,
            to_node=ends,
            name=self.name,
            p=self.kw * scale * share,
            vm_set=self.positive("vpu", 1.0) * volts / draft.base(starts[0], ends[0]),
            q_min=min(q_min, q_max) * share,
            q_max=max(q_min, q_max) * share,
            in_service=all(closed),
        )
        self.rows = "regulating_generators", [row]
        return None


class _Inverter(_Producer):
    def rating(self) -> float:
        """In kVA."""
        raise NotImplementedError

    def curve(self, name: str, at: np.ndarray) -> np.ndarray:
        """The curve that a property names, or else 1."""
        if name not in self.given:
            return np.ones(np.shape(at))
        return self.circuit.find("xycurve", self.given[name])(at)

    def within_rating(
        self, kw: np.ndarray, on: np.ndarray, rated_kw: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The kW and kvar that the inverter gives when it has this much real power."""
        kva, by_factor = self.rating(), self.latest("pf", "kvar") != "kvar"
        wanted = (
            kvar_at(kw, self.power_factor(1.0)) if by_factor else self.number("kvar", 0) + 0 * kw
        )
        least, full = (
            self.number(name, 0) * rated_kw / 100 for name in ("%pminnovars", "%pminkvarmax")
        )
        ramp = np.where(np.abs(kw) < full, np.abs(kw) / (full or 1), 1) * (np.abs(kw) >= least)
        most = self.number("kvarmax", kva)
        kvar = np.clip(wanted, -self.number("kvarmaxabs", most) * ramp, most * ramp)
        kvar = kvar * (on | (not self.flag("varfollowinverter")))
        if self.flag("pfpriority"):
            kw = kw * np.divide(
                kvar, wanted, out=np.ones(np.shape(kw)), where=(wanted != 0) & (kvar != 0)
            )
            scale = kva / np.maximum(np.hypot(kw, kvar), kva)
            return kw * scale, kvar * scale
        first, second = (kw, kvar) if self.flag("wattpriority") else (kvar, kw)
        first = np.clip(first, -kva, kva)
        room = np.sqrt(kva**2 - first**2)
        second = np.clip(second, -room, room)
        return (first, second) if self.flag("wattpriority") else (second, first)

    def invert(self, draft: PhaseDraft, kw: np.ndarray, kvar: np.ndarray) -> None:
        """Add it with this output."""
        self.refuse_user_model(3)
        if "controlmode" in self.given and self.given["controlmode"].key == "gfm":
            raise self.error("forms the grid, which is not supported. Use a Vsource for it.")
        model = 7 if self.flag("limitcurrent") else 1
        self.produce(draft, complex(kw, kvar), 2 if self.count("model", 1) == 2 else model)


class PVSystem(_Inverter):
    """Panels behind an inverter."""

    def rating(self) -> float:
        return self.positive("kva", 500.0)

    def _output(self, sun: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        peak = self.number("pmpp", 500.0)
        heat = self.curve("p-tcurve", np.array(self.number("temperature", 25.0)))
        panel = sun * self.number("irradiance", 1.0) * peak * heat
        on = panel >= self.number("%cutout", 20.0) * self.rating() / 100
        kw = on * panel * self.curve("effcurve", panel / self.rating())
        return self.within_rating(np.minimum(kw, peak * self.number("%pmpp", 100) / 100), on, peak)

    def powers(self, shape: LoadShape) -> tuple[np.ndarray, np.ndarray]:
        if self.latest("tdaily", "tyearly", "tduty"):
            self.circuit.remark("A time series keeps each PVSystem at its own temperature.")
        return self._output(shape.shape.p)

    def build(self, draft: PhaseDraft) -> None:
        self.invert(draft, *self._output(np.array(1.0)))


class Storage(_Inverter):
    """Storage in the state that the script leaves it in."""

    def rating(self) -> float:
        return self.positive("kva", self.positive("kwrated", 25.0))

    def shape_of(self, kind: str) -> None:
        if self.latest(*SHAPE_KINDS):
            self.circuit.remark("A time series keeps each Storage in its state.", warn=True)

    def build(self, draft: PhaseDraft) -> None:
        rated, capacity = self.positive("kwrated", 25.0), self.positive("kwhrated", 50.0)
        state, asked = self.choice("state", _STATES, 0), self.number("kw", 0)
        if self.latest("kw", "state") == "kw":
            state = int(np.sign(asked))
        rate = "%discharge" if state > 0 else "%charge"
        kw = state * rated * self.number(rate, 100.0) / 100
        if self.latest("kw", rate) == "kw" and asked * state > 0:
            kw = asked
        stored = self.number("%stored", 100.0)
        if self.latest("%stored", "kwhstored") == "kwhstored":
            stored = 100 * self.number("kwhstored", 0) / capacity
        can = stored > self.number("%reserve", 20.0) if state > 0 else stored < 100
        most = rated * self.number("%kwrated", 100.0) / 100
        idling = np.array(rated * self.number("%idlingkw", 1.0) / 100)
        idling = idling / self.curve("effcurve", idling / self.rating())
        output = np.clip(kw, -most, most) if state and can else -idling
        self.invert(draft, *self.within_rating(np.array(output), np.array(True), rated))
