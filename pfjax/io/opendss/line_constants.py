"""A line's matrices from its conductors' places, by Carson's equations. All in SI units."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Rounded as in OpenDSS, so that the two agree to the last digits.
_MU0, _EPSILON0 = 12.56637e-7, 8.854e-12


class Earth(enum.Enum):
    """How the earth return is approximated."""

    CARSON = "carson"  # the first terms of Carson's series
    FULL_CARSON = "fullcarson"  # up to its fourth order
    DERI = "deri"  # a complex depth, with the skin effect in the wires


class Screen(NamedTuple):
    """A cable's earthed concentric neutral or tape shield."""

    resistance: float  # a metre
    gmr: float
    radius: float
    strands: int  # 0 for a tape
    permittivity: float  # relative, over the logarithm of the insulation's two radii


class Wire(NamedTuple):
    """A conductor, with its resistances a metre."""

    r_dc: float
    r_ac: float
    gmr: float
    radius: float
    screen: Screen | None = None


def line_constants(
    wires: Sequence[Wire], x: np.ndarray, h: np.ndarray, hz: float, earth: Earth, rho: float
) -> tuple[np.ndarray, np.ndarray]:
    """The impedance and capacitance matrices of a metre, with the screens reduced out."""
    screens = {i: wire.screen for i, wire in enumerate(wires) if wire.screen}
    size, owner = len(wires), [*range(len(wires)), *screens]
    across, summed = x[:, None] - x, np.abs(h)[:, None] + np.abs(h)
    apart = np.hypot(across, h[:, None] - h)
    distance = apart[np.ix_(owner, owner)]
    for row, (core, screen) in enumerate(screens.items(), start=size):
        to_cores = np.where(np.arange(size) == core, screen.radius, apart[core])
        if screen.strands:
            others = np.arange(size) != core
            to_cores[others] *= (1 - (screen.radius / to_cores[others]) ** screen.strands) ** (
                1 / screen.strands
            )
        distance[row, :size] = distance[:size, row] = to_cores
    np.fill_diagonal(distance, [w.gmr for w in wires] + [s.gmr for s in screens.values()])
    resistance = [_resistance(wire, hz, earth) for wire in wires]
    resistance += [screen.resistance for screen in screens.values()]
    z = np.diag(resistance) - 1j * hz * _MU0 * np.log(distance)
    z += _earth_return(across, summed, hz, earth, rho)[np.ix_(owner, owner)]
    if screens:
        relative = [wire.screen.permittivity if wire.screen else 0 for wire in wires]
        return without_earthed(z, range(size)), 2 * np.pi * _EPSILON0 * np.diag(relative)
    np.fill_diagonal(apart, [wire.radius for wire in wires])
    return z, 2 * np.pi * _EPSILON0 * np.linalg.inv(np.log(np.hypot(across, summed) / apart))


def without_earthed(z: np.ndarray, kept: Sequence[int]) -> np.ndarray:
    """The impedance matrix of these conductors when all the others are earthed at both ends."""
    return np.linalg.inv(np.linalg.inv(z)[np.ix_(kept, kept)])


def _resistance(wire: Wire, hz: float, earth: Earth) -> float:
    if earth is not Earth.DERI:
        return wire.r_ac
    import scipy.special  # slow to import, and most feeders have no use for it

    alpha = (1 + 1j) * np.sqrt(hz * _MU0 / wire.r_dc)
    ratio = 1 if abs(alpha) > 35 else scipy.special.iv(0, alpha) / scipy.special.iv(1, alpha)
    return float((alpha * ratio * wire.r_dc / 2).real)


def _earth_return(
    across: np.ndarray, summed: np.ndarray, hz: float, earth: Earth, rho: float
) -> np.ndarray:
    scale = hz * _MU0
    if earth is Earth.CARSON:
        depth = 658.5 * np.sqrt(rho / hz)
        return np.full(across.shape, scale * (np.pi / 4 + 1j * np.log(depth)))
    if earth is Earth.DERI:
        depth = 1 / np.sqrt(2j * np.pi * scale / rho)
        return 0.5j * scale * np.log((summed + 2 * depth) ** 2 + across**2)
    image = np.hypot(across, summed)
    angle = np.arctan2(across, summed)
    k = 2.8099e-3 * image * np.sqrt(hz / rho) * np.exp(1j * angle)
    first, third = k.real / (3 * 2**0.5), (k**3).real / (45 * 2**0.5)
    second, fourth = k**2 / 16, k**4 / 384
    p = (
        np.pi / 8
        - first
        + (second * (1.3659315 - np.log(k))).real
        + third
        - np.pi / 4 * fourth.real
    )
    q = 0.5 * np.log(1.85138 * image / abs(k)) + first - np.pi / 4 * second.real + third
    q -= (fourth * (1.3659315 + 5 / 12 - np.log(k))).real
    return 2 * scale * (p + 1j * q)
