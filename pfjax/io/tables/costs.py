"""Cost curves as a table: `c0`, `c1`, ... for a polynomial, or `output1`, `cost1`, ... for points.

Outputs are in MW, or Mvar for reactive costs, and `ck` is in $/h for each MW to the power k.
"""

import re
from typing import Any

import numpy as np

from pfjax.grid import Costs
from pfjax.grid.origin import Topic
from pfjax.grid.user_tables import COST_UNITS, cost_columns
from pfjax.grid.wording import listing
from pfjax.io.decimals import tidy
from pfjax.io.source import Source
from pfjax.io.tables.reader import Column, Header, Rows
from pfjax.io.tables.studies import refuse_repeats, row_positions


def header(table: str) -> Header:
    def more(text: str) -> Column | None:
        known = re.fullmatch(
            rf"c(?:1?\d)|cost[1-9]\d{{0,2}}|output[1-9]\d{{0,2}}_{COST_UNITS[table]}", text
        )
        return (
            Column(text.partition("_")[0], text.partition("_")[2], default=0.0) if known else None
        )

    fixed = (Column(name, default=0.0) for name in ("startup", "shutdown"))
    return Header((Column("generator", dtype=int), *fixed), more)


def to_costs(source: Source, rows: Rows, units: int, base_mva: float) -> Costs:
    position = row_positions(rows, "generator", units, "generators")
    refuse_repeats(rows, position, "generator")
    priced = np.any(
        [given for name, given in rows.given.items() if name[0] == "c"] or False, axis=0
    )
    if len(free := np.setdiff1d(np.arange(units), position[np.broadcast_to(priced, len(rows))])):
        sentence = f"No cost is given for generator {listing(free + 1)}, so it runs free of charge."
        source.omit(f"{sentence} Add its row, with 0 if that is meant.", Topic.DISPATCH)

    def block(stem: str, first: int, width: int = 1) -> tuple[np.ndarray, np.ndarray]:
        named = {int(n[len(stem) :]) - first: n for n in rows.columns if re.match(rf"{stem}\d", n)}
        values = np.zeros((len(rows), max(width, max(named, default=0) + 1)))
        given = np.zeros(values.shape, bool)
        for at, name in named.items():
            values[:, at], given[:, at] = rows[name], rows.given[name]
        return values, given

    def by_generator(values: np.ndarray) -> np.ndarray:
        result = np.zeros((units, *values.shape[1:]), values.dtype)
        result[position] = values
        return result

    coefficients, _ = block("c", 0)
    cost, has_cost = block("cost", 1, block("output", 1)[0].shape[1])
    output, has_output = block("output", 1, cost.shape[1])
    points = has_output.sum(1)
    first = np.arange(cost.shape[1]) < points[:, None]
    rows.refuse(
        ((has_output != first) | (has_cost != first)).any(1) | (points == 1),
        "the curve needs two points or more, each with an output and a cost, and no gaps.",
    )
    rows.refuse((first[:, 1:] & (np.diff(output) <= 0)).any(1), "the outputs must rise. Sort them.")
    rows.refuse((points > 0) & coefficients.any(1), "give coefficients or points, not both.")
    return Costs(
        points=by_generator(points),
        coefficients=by_generator(coefficients * base_mva ** np.arange(coefficients.shape[1])),
        point_output=by_generator(output / base_mva),
        point_cost=by_generator(cost),
        startup=by_generator(rows["startup"]),
        shutdown=by_generator(rows["shutdown"]),
    )


def from_costs(costs: Costs, table: str, base_mva: float) -> dict[str, list[Any]]:
    """The columns by header."""
    columns: dict[str, list[Any]] = {"generator": list(range(1, len(costs) + 1))}
    for name, values in cost_columns(costs, table, base_mva).items():
        cells = values if name in ("startup", "shutdown") else tidy(values)
        columns[name] = np.where(np.isnan(values), "", cells.astype(object)).tolist()
    return columns
