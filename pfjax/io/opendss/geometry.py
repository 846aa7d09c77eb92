"""Wires, cables, and their arrangement on a pole or in a trench."""

from typing import NamedTuple

import numpy as np

from pfjax.io.opendss.line_constants import Earth, Screen, Wire, line_constants, without_earthed
from pfjax.io.opendss.objects import METRES, DssObject
from pfjax.io.opendss.syntax import Word

WIRE_CLASSES = {"wire": "wiredata", "cncable": "cndata", "tscable": "tsdata"}

_GMR_OF_ROUND_WIRE = 0.7788
_AC_OVER_DC = 1.02
# The first of a wire's values to be set gives the others theirs, which a later one leaves alone.
_IMPLIES = {
    "rdc": {"rac": _AC_OVER_DC},
    "rac": {"rdc": 1 / _AC_OVER_DC},
    "gmrac": {"radius": 1 / _GMR_OF_ROUND_WIRE},
    "radius": {"gmrac": _GMR_OF_ROUND_WIRE, "capradius": 1.0},
    "diastrand": {"gmrstrand": _GMR_OF_ROUND_WIRE / 2},
    "gmrunits": {"radunits": 1.0},
    "radunits": {"gmrunits": 1.0},
}
_COPPER_OHM_METRES = 2.3718e-8


class WireData(DssObject):
    """A bare wire, or a cable with a concentric neutral or a tape shield."""

    def start(self) -> None:
        self.values: dict[str, float] = {}

    def changed(self, name: str, word: Word) -> None:
        if name in ("gmrunits", "radunits"):
            value = METRES[word.key]
        elif name in (*_IMPLIES, "diam", "capradius", "gmrstrand"):
            value = self.positive(name, 0) / (2 if name == "diam" else 1)
        else:
            return
        name = "radius" if name == "diam" else name
        self.values[name] = value
        for other, factor in _IMPLIES.get(name, {}).items():
            self.values[other] = self.values.get(other) or value * factor

    def wire(self) -> Wire:
        """In SI units."""
        per, values = self.choice("runits", METRES, 0) or 1, self.values
        gmr_unit, unit = (values.get(name) or 1 for name in ("gmrunits", "radunits"))
        for name in ("rac", "gmrac"):
            if name not in values:
                self.required(name)
        return Wire(
            values["rdc"] / per,
            values["rac"] / per,
            values["gmrac"] * gmr_unit,
            values.get("capradius", values["radius"]) * unit,
            None if self.kind == "wiredata" else self._screen(unit, gmr_unit, per),
        )

    def _screen(self, unit: float, gmr_unit: float, per: float) -> Screen:
        outer = self.positive("diains", 0) / 2
        if (inner := outer - self.positive("inslayer", 0)) <= 0:
            raise self.error("has insulation thicker than its radius. Correct inslayer or diains.")
        permittivity = self.positive("epsr", 2.3) / np.log(outer / inner)
        if self.kind == "tsdata":
            diameter, layer = (self.positive(name, 0) * unit for name in ("diashield", "tapelayer"))
            lap = np.sqrt(50 / (100 - self.number("tapelap", 20)))
            radius = (diameter - layer) / 2
            resistance = 0.3183 * _COPPER_OHM_METRES / (diameter * layer * lap)
            return Screen(resistance, radius, radius, 0, permittivity)
        strands, diameter = self.count("k", 2, 1000), self.positive("diastrand", 0)
        radius = (self.positive("diacable", 0) - diameter) / 2 * unit
        strand_gmr = self.values["gmrstrand"] * gmr_unit
        gmr = radius * (strand_gmr * strands / radius) ** (1 / strands)
        return Screen(
            self.positive("rstrand", 0) / per / strands, gmr, radius, strands, permittivity
        )


class Arrangement(NamedTuple):
    """Conductors and their places in metres. Those after the first `kept` are earthed."""

    wires: tuple[Wire, ...]
    x: tuple[float, ...]
    h: tuple[float, ...]
    kept: int

    def constants(self, hz: float, earth: Earth, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """The impedance and capacitance matrices of a metre."""
        z, c = line_constants(self.wires, np.array(self.x), np.array(self.h), hz, earth, rho)
        return without_earthed(z, range(self.kept)), c[: self.kept, : self.kept]


def arranged(
    owner: DssObject, wires: list[WireData | None], x: list[float], h: list[float], kept: int
) -> Arrangement:
    """A checked arrangement."""
    found = tuple(each.wire() for each in wires if each)
    if not len(found) == len(x) == len(h) >= kept:
        raise owner.error("needs a wire and a place for each of its conductors. Complete them.")
    if len(set(zip(x, h, strict=True))) < len(x):
        raise owner.error("has two conductors in one place. Correct x and h.")
    if min(h) <= 0 and not any(wire.screen for wire in found):
        raise owner.error("has a bare conductor that is not above the ground. Correct h.")
    return Arrangement(found, tuple(x), tuple(h), kept)


def listed_wires(
    owner: DssObject, word: Word, before: list[WireData | None]
) -> list[WireData | None]:
    """The conductors after `wires=`, `cncables=` or `tscables=`. Bare wires follow any cables."""
    listed = [owner.circuit.find(WIRE_CLASSES[word.name[:-1]], each) for each in word.items()]
    cables = [each for each in before if each and each.kind != "wiredata"]
    return [*cables, *listed] if word.name == "wires" else [*listed, *before[len(listed) :]]


class LineSpacing(DssObject):
    """Places without wires."""

    def places(self) -> tuple[list[float], list[float]]:
        """x and h, in metres."""
        unit, count = self.choice("units", METRES, METRES["ft"]) or 1, self.count("nconds", 3)
        x, h = ([unit * each for each in self.required(name).numbers()[:count]] for name in "xh")
        return x, h


class LineGeometry(DssObject):
    """Places with wires, set conductor by conductor."""

    def start(self) -> None:
        self.wires: list[WireData | None] = []
        self.x: list[float] = []
        self.h: list[float] = []
        self.units: list[float] = []  # 0 until the conductor is first chosen
        self.active, self.last_unit = 0, METRES["ft"]

    def changed(self, name: str, word: Word) -> None:
        if name == "nconds":
            self.start()
            count = word.count()
            self.wires = [None] * count
            self.x, self.h, self.units = ([0.0] * count for _ in range(3))
        elif name in ("cond", "x", "h", "units", *WIRE_CLASSES) and not self.wires:
            raise word.place.error(f"{self} sets {name} before nconds. Set nconds first.")
        elif name == "cond":
            self.active = word.count(1, len(self.wires)) - 1
            self.units[self.active] = self.units[self.active] or self.last_unit
        elif name in ("x", "h"):
            getattr(self, name)[self.active] = word.number()
        elif name == "units":
            self.units[self.active] = self.last_unit = METRES[word.key] or 1
        elif name in WIRE_CLASSES:
            self.wires[self.active] = self.circuit.find(WIRE_CLASSES[name], word)
        elif name[:-1] in WIRE_CLASSES:
            listed = listed_wires(self, word, self.wires)[: len(self.wires)]
            self.wires[: len(listed)] = listed
        elif name == "spacing":
            self.x, self.h = self.circuit.find("linespacing", word).places()
            self.units = [1.0] * len(self.x)

    def arrangement(self) -> Arrangement:
        """The conductors as they now stand."""
        units = [unit or self.last_unit for unit in self.units]
        x, h = ([a * b for a, b in zip(each, units, strict=False)] for each in (self.x, self.h))
        kept = self.count("nphases", len(x)) if self.flag("reduce") else len(x)
        return arranged(self, self.wires, x, h, max(kept, 1))
