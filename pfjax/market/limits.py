"""The limits of an optimal power flow, in arrays and in the user's words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Shaped

from pfjax.grid.results import Naming
from pfjax.market.options import FlowLimit, Options

_LEAST_VIOLATION = 1e-6


class Limits(NamedTuple):
    """A number for each limit: positive at an upper one, and negative at a lower.

    A bus's balance is what leaves it less what is generated there, and is held at 0.
    """

    p_balance: Shaped[Array, " bus"]
    q_balance: Shaped[Array, " bus"]
    vm: Shaped[Array, " bus"]
    generator_p: Shaped[Array, " generator"]
    generator_q: Shaped[Array, " generator"]
    rating: Shaped[Array, " branch"]  # never negative
    angle: Shaped[Array, " branch"]
    constraints: tuple[Array, ...]  # the user's, in order


class Entry(NamedTuple):
    """One limit that binds or is broken, in the user's units."""

    limit: str
    element: str
    unit: str
    shadow_price: float  # what relaxing it by one unit would save
    violation: float


def entries(
    naming: Naming, options: Options, binding: Limits, prices: Limits, violation: Limits
) -> list[Entry]:
    """Every limit that is broken, and every one but the balances that binds."""
    found = []
    columns = (_flattened(limits) for limits in (binding, prices, violation))
    for (names, table, unit, scale), side, price, excess in zip(
        _kinds(naming, options, len(binding.constraints)), *columns, strict=True
    ):
        broken = np.abs(excess) > _LEAST_VIOLATION
        for row in np.flatnonzero(broken | (side != 0)).tolist():
            upper = (excess if broken[row] else side)[row] > 0
            sizes = abs(price[row]) / scale, abs(excess[row]) * scale * broken[row]
            found.append(Entry(names[int(upper)], _element(naming, table, row), unit, *sizes))
    return found


def in_words(found: list[Entry], most: int = 3) -> Iterator[str]:
    """A line for each kind of broken limit, and then for each kind of binding one."""
    broken = sorted((each for each in found if each.violation), key=lambda each: -each.violation)
    held = sorted((each for each in found if not each.violation), key=lambda e: -e.shadow_price)
    for group, size in ((broken, "violation"), (held, "shadow_price")):
        for limit in dict.fromkeys(each.limit for each in group):
            like = [each for each in group if each.limit == limit]
            places = ", ".join(each.element for each in like[:most])
            places += f" and {len(like) - most} more" if len(like) > most else ""
            total = f"{sum(each.violation for each in like):,.5g} {like[0].unit}".strip()
            if size == "violation":
                yield f"  Not met     {limit}: {total} at {places}"
            else:
                yield f"  Binding     {limit} of {places}"


def _flattened(limits: Limits) -> list[Any]:
    return [np.ravel(np.asarray(each)) for each in (*limits[:-1], *limits.constraints)]


def _kinds(
    naming: Naming, options: Options, constraints: int
) -> list[tuple[tuple[str, str], str, str, float]]:
    """For each field: its lower and upper names, its table, its unit, and that unit's size."""
    base, active = naming.base_mva, options.dc or options.flow_limit is FlowLimit.ACTIVE
    return [
        (("P surplus", "P shortage"), "buses", "MW", base),
        (("Q surplus", "Q shortage"), "buses", "Mvar", base),
        (("vm_min", "vm_max"), "buses", "pu", 1.0),
        (("p_min", "p_max"), "generators", "MW", base),
        (("q_min", "q_max"), "generators", "Mvar", base),
        (("rating", "rating"), "branches", "MW" if active else "MVA", base),
        (("angle_min", "angle_max"), "branches", "deg", 180 / np.pi),
        *(
            ((f"constraint {n} lower", f"constraint {n} upper"), "", "", 1.0)
            for n in range(1, constraints + 1)
        ),
    ]


def _element(naming: Naming, table: str, row: int) -> str:
    if table == "buses":
        return f"bus {naming.buses['id'][row]}"
    if table == "branches":
        return f"branch {naming.branch(row)}"
    return f"{'generator' if table else 'entry'} {row + 1}"
