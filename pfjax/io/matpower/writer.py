"""Writing a grid as a MATPOWER `.m` file, version 2."""

import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pfjax.grid import Costs, Grid
from pfjax.io.decimals import tidy
from pfjax.io.matlab.literals import assignment, one_line
from pfjax.io.matpower import extras
from pfjax.io.matpower.columns import COLUMNS, DEFAULT_HZ, DEFINITIONS, OPTIONAL_COLUMNS
from pfjax.io.matpower.costs import to_gencost
from pfjax.io.matpower.dcline import to_dcline
from pfjax.io.matpower.losses import losses

_INDEX_FUNCTION = {"bus": "idx_bus", "gen": "idx_gen", "branch": "idx_brch"}
_ONE_ROW_A_UNIT = ("gentype", "genfuel")


def write(grid: Grid, path: Path, name: str, description: str = "") -> list[str]:
    """Write the function `name` to `path`, and return what it could not hold."""
    grid = jax.device_get(grid)
    kept = grid.origin.extras.get(extras.KEY) or extras.Extras({}, {}, {}, np.zeros(0, bool))
    lost = losses(grid)
    fields, headers = _fields(grid, kept, lost), _headers(kept)
    description = description or f"{one_line(grid.origin.name)}, written by pfjax."
    lines = [f"function mpc = {_identifier(name)}"]
    lines += [f"% {line}".rstrip() for line in description.split("\n")]
    for field, value in fields.items():
        if isinstance(value, np.ndarray | dict) or field == "version":
            lines.append("")
        if field in headers:
            lines.append(headers[field])
        lines += assignment(f"mpc.{field}", value)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
    return lost


def _identifier(name: str) -> str:
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)
    return plain if plain[:1].isalpha() else f"case_{plain}"


def _headers(kept: extras.Extras) -> dict[str, str]:
    headers = {"gencost": "%\tMODEL\tSTARTUP\tSHUTDOWN\tNCOST\tCOST..."}
    for field, function in _INDEX_FUNCTION.items():
        names = {number: name for name, number in DEFINITIONS[function].items()}
        last = max((COLUMNS[field] | OPTIONAL_COLUMNS[field]).values())
        headers[field] = "%\t" + "\t".join(names[number + 1] for number in range(last))
    return headers | {f: f"%column_names% {one_line(n)}" for f, n in kept.column_names.items()}


def _fields(grid: Grid, kept: extras.Extras, lost: list[str]) -> dict[str, Any]:
    """The case struct. What the source file held is added to `lost` if it no longer fits."""
    fields: dict[str, Any] = {"version": "2", "baseMVA": grid.base_mva}
    if grid.frequency_hz != DEFAULT_HZ:
        fields["freq"] = grid.frequency_hz
    named = _bus_columns(grid) | _gen_columns(grid) | _branch_columns(grid, kept)
    for field in COLUMNS:
        columns = {n: named[name] for name, n in (COLUMNS[field] | OPTIONAL_COLUMNS[field]).items()}
        size, others = len(columns[1]), kept.columns.get(field, {})
        if all(len(data) == size for data in others.values()):
            columns |= others
        else:
            lost.append(f"The unused {field} columns are left out, as the rows have changed.")
        fields[field] = np.zeros((size, max(columns)))
        for number, data in columns.items():
            fields[field][:, number - 1] = data
    units = len(grid.generators)
    if grid.costs or grid.reactive_costs:
        blocks = [grid.costs or Costs(points=np.zeros(units, int)), grid.reactive_costs]
        fields["gencost"] = tidy(to_gencost([block for block in blocks if block], grid.base_mva))
    for field, rows in (("bus", grid.buses), ("gen", grid.generators), ("branch", grid.branches)):
        if (rows.name != "").any():
            fields[f"{field}_name"] = rows.name.astype(object)[:, None]
    if "scheduled_link" in grid.devices:
        fields["dcline"] = to_dcline(grid)
        if "dcline" in kept.fields:
            lost.append("The rows of dcline that were not modelled are left out.")
    for field, value in kept.fields.items():
        if field in _ONE_ROW_A_UNIT and np.size(value) != units:
            lost.append(f"{field} is left out, as it does not have one entry a generator.")
        else:
            fields.setdefault(field, value)
    return fields


def _bus_columns(grid: Grid) -> dict[str, np.ndarray]:
    buses, loads, shunts, branches = grid.buses, grid.loads, grid.shunts, grid.branches
    demand, admittance = np.zeros((2, len(buses)), complex)
    np.add.at(demand, loads.bus, loads.in_service * (loads.p + 1j * loads.q))
    np.add.at(admittance, shunts.bus, shunts.in_service * (shunts.g + 1j * shunts.b))
    # A branch row holds only charging. On the buses, the rest gives the same power flow.
    at_from = branches.g_from + 1j * branches.b_from + branches.g / 2 / branches.tap**2
    at_to = branches.g_to + 1j * branches.b_to + branches.g / 2
    np.add.at(admittance, branches.from_bus, branches.closed * at_from)
    np.add.at(admittance, branches.to_bus, branches.closed * at_to)
    powers = {"PD": demand.real, "QD": demand.imag, "GS": admittance.real, "BS": admittance.imag}
    return _in_megawatts(grid, powers) | {
        "BUS_I": buses.id,
        "BUS_TYPE": buses.kind,
        "BUS_AREA": buses.area,
        "VM": buses.vm,
        "VA": tidy(np.degrees(buses.va)),
        "BASE_KV": buses.base_kv,
        "ZONE": buses.zone,
        "VMAX": buses.vm_max,
        "VMIN": buses.vm_min,
    }


def _gen_columns(grid: Grid) -> dict[str, np.ndarray]:
    units = grid.generators
    powers = {
        "PG": units.p,
        "QG": units.q,
        "QMAX": units.q_max,
        "QMIN": units.q_min,
        "PMAX": units.p_max,
        "PMIN": units.p_min,
    }
    return _in_megawatts(grid, powers) | {
        "GEN_BUS": grid.buses.id[units.bus],
        "VG": units.vm_set,
        "MBASE": units.base_mva,
        "GEN_STATUS": units.in_service,
        "APF": units.participation,
    }


def _branch_columns(grid: Grid, kept: extras.Extras) -> dict[str, np.ndarray]:
    branches = grid.branches
    is_line = branches.tap == 1
    if len(kept.nominal_transformers) == len(branches):
        is_line &= ~kept.nominal_transformers
    ratings = {
        "RATE_A": branches.rating,
        "RATE_B": branches.rating_short_term,
        "RATE_C": branches.rating_emergency,
    }
    return _in_megawatts(grid, {n: np.where(np.isinf(r), 0, r) for n, r in ratings.items()}) | {
        "F_BUS": grid.buses.id[branches.from_bus],
        "T_BUS": grid.buses.id[branches.to_bus],
        "BR_R": branches.r,
        "BR_X": branches.x,
        "BR_B": branches.b,
        "TAP": np.where(is_line, 0, branches.tap),
        "SHIFT": tidy(np.degrees(branches.shift)),
        "BR_STATUS": branches.closed,
        "ANGMIN": tidy(np.degrees(branches.angle_min).clip(min=-360)),
        "ANGMAX": tidy(np.degrees(branches.angle_max).clip(max=360)),
    }


def _in_megawatts(grid: Grid, per_unit: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: tidy(data * grid.base_mva) for name, data in per_unit.items()}
