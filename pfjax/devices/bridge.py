"""The six-pulse bridge of a line-commutated converter, and the per-unit bases of its DC side."""

from math import pi, sqrt
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from pfjax.devices.controls import root


class Bridge(NamedTuple):
    """A converter's state in per unit. `vd` and `p` are negative when it is fired past 90°."""

    vd: Array
    overlap: Array
    p: Array
    q: Array  # absorbed
    i_ac: Array  # on the valve side of the tap


class DCBases(NamedTuple):
    """The bases in which a converter's equations have no constants, (5.47) to (5.51)."""

    kv: Any
    ka: Any
    ohm: Any  # of a DC resistance
    commutation_ohm: Any  # of one bridge's commutation reactance


def dc_bases(base_mva: Any, valve_kv: Any, bridges: Any = 1) -> DCBases:
    """The DC bases, from the valve-side line voltage at which `tap` · V is 1."""
    kv = 3 * sqrt(2) / pi * bridges * valve_kv
    ohm = kv**2 / base_mva
    return DCBases(kv, base_mva / kv, ohm, ohm * pi / (3 * bridges))


def bridge(e: Any, cos_angle: Any, current: Any, xc: Any, k: Any = 0.0) -> Bridge:
    """A converter at the no-load voltage `e`, which is tap · V, and this DC current.

    `cos_angle` is that of the firing angle, or of an inverter's extinction angle. `k` is the AC
    current over the DC current. Give 0.995 for the usual approximation, or 0 for the exact value.
    """
    vd, cos_end = e * cos_angle - xc * current, cos_angle - 2 * xc * current / e
    sin_angle, sin_end = root(1 - cos_angle**2), root(1 - cos_end**2)
    overlap = _angle(cos_end, sin_end) - _angle(cos_angle, sin_angle)
    # The mean of the sine as the cosine runs from one end of the overlap to the other.
    width = cos_angle - cos_end
    narrow = jnp.abs(width) < 1e-6
    area = (overlap + sin_angle * cos_angle - sin_end * cos_end) / 2
    mean = jnp.where(narrow, (sin_angle + sin_end) / 2, area / jnp.where(narrow, 1, width))
    quadrature = jnp.where(k > 0, root((k * e) ** 2 - vd**2), e * mean)
    i_ac = current * root(vd**2 + quadrature**2) / e
    return Bridge(vd, overlap, vd * current, quadrature * current, i_ac)


def _angle(cos: Array, sin: Array) -> Array:
    """An arccosine that stays finite, with its derivative, at 1 and beyond."""
    return jnp.arctan2(sin, cos)
