"""Dynamic models from a PSS/E DYR file, or from a table of classical machines."""

import os
import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from pfjax import dynamics
from pfjax.cases.catalogue import find_models
from pfjax.dynamics import GENCLS, CloseBranch, Models, OpenBranch
from pfjax.dynamics.events import AbstractEvent
from pfjax.dynamics.layout import layout_of
from pfjax.dynamics.models.stabilisers import METERED_MODES
from pfjax.errors import CaseError, CaseWarning, ElementError
from pfjax.grid import Grid
from pfjax.io.psse.dyr import DyrRecord, machine_rows, match_generators, read_dyr
from pfjax.io.remarks import listing
from pfjax.io.source import Source
from pfjax.io.tables.studies import read_machines

_DC = "tr ka ta tb tc vrmax vrmin ke te kf tf _switch e1 se1 e2 se2"
_STEAM = "_bus2 _id2 k t1 t2 t3 uo uc pmax pmin t4 k1 k2 t5 k3 k4 t6 k5 k6 t7 k7 k8"
_BOILER = (
    "k9 k10 k11 k12 k13 k14 rmax rmin lmax lmin c1 c2 c3 b cb ki ti tr tr1 cmax cmin td tf tw psp "
    "tmw kl kmw dpe"
)
# The values of each record in order, by our column. One with an underscore is no column.
RECORDS = {
    "GENCLS": "h d",
    "GENROU": "td1 td2 tq1 tq2 h d xd xq xd1 xq1 xd2 xl s10 s12",
    "GENSAL": "td1 td2 tq2 h d xd xq xd1 xd2 xl s10 s12",
    "IEEEVC": "rc xc",
    "SEXS": "ta_tb tb k te emin emax",
    "IEEET1": "tr ka ta vrmax vrmin ke te kf tf _switch e1 se1 e2 se2",
    "IEEET2": "tr ka ta vrmax vrmin ke te kf tf tf2 e1 se1 e2 se2",
    "IEEEX1": _DC,
    "EXDC2": _DC,
    "ESDC1A": _DC,
    "ESDC2A": _DC,
    "EXAC1": "tr tb tc ka ta vrmax vrmin te kf tf kc kd ke e1 se1 e2 se2",
    "ESAC1A": "tr tb tc ka ta vamax vamin te kf tf kc kd ke e1 se1 e2 se2 vrmax vrmin",
    "EXAC4": "tr vimax vimin tc tb ka ta vrmax vrmin kc",
    "EXST1": "tr vimax vimin tc tb ka ta vrmax vrmin kc kf tf",
    "ESST1A": (
        "_uel vos tr vimax vimin tc tb tc1 tb1 ka ta vamax vamin vrmax vrmin kc kf tf klr ilr"
    ),
    "ESST3A": (
        "tr vimax vimin km tc tb ka ta vrmax vrmin kg kp ki vbmax kc xl vgmax theta_p_deg tm "
        "vmmax vmmin"
    ),
    "TGOV1": "r t1 vmax vmin t2 t3 dt",
    "GAST": "r t1 t2 t3 at kt vmax vmin dt",
    "IEEEG1": _STEAM,
    "TGOV5": f"{_STEAM} {_BOILER}",
    "HYGOV": "r r_temporary tr tf tg velm gmax gmin tw at dturb qnl",
    "IEEEST": "mode _bus a1 a2 a3 a4 a5 a6 t1 t2 t3 t4 t5 t6 ks lsmax lsmin vcu vcl",
    "ST2CUT": "mode _bus mode2 _bus2 k1 k2 t1 t2 t3 t4 t5 t6 t7 t8 t9 t10 lsmax lsmin vcu vcl",
}
_TOGGLES = ("TOGGLE", "TOGGLER")
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm")
_STIFF_SOURCE = 1e-6  # the reactance of an infinite bus that has none

_Row = tuple[DyrRecord, dict[str, Any]]


def load_models(path: str | os.PathLike[str], grid: Grid, *, skip_unknown: bool = False) -> Models:
    """The dynamic models of a grid's generators.

    The file is a DYR file, or a table of classical machines with the columns `bus`, `id`, `h_s`,
    `d_pu` and `xd_transient_pu` on the machine base. One `CaseError` names all models that are not
    supported and all records that have no generator. With `skip_unknown` they are left out with a
    `CaseWarning`, and so are the controls of a machine that is left out. The name
    "two_area" stands for the file of that bundled case.
    """
    path = find_models(path)
    if _is_table(path):
        return _classical(path, grid)
    records = read_dyr(path)
    if toggles := [record.line for record in records if record.model in _TOGGLES]:
        warnings.warn(
            f"{path}:{toggles[0]}: {len(toggles)} Toggle records are events, not models. They act "
            "only if they are read by load_toggles or --toggles.",
            CaseWarning,
            stacklevel=2,
        )
    records = [record for record in records if record.model not in _TOGGLES]
    matched = match_generators(grid, records, RECORDS, skip=skip_unknown)
    if skip_unknown:
        matched = _with_machines(matched)
    rows: dict[str, list[_Row]] = defaultdict(list)
    for generator, record in matched:
        columns = _columns(record, grid, generator)
        if (meter := _meter(record, columns, grid)) is not None:
            rows["BusMeter"].append((record, {"generator": generator, "remote_bus": meter}))
        rows[record.model].append((record, {k: v for k, v in columns.items() if k[0] != "_"}))
    try:
        models = Models(*(_table(kind, each) for kind, each in rows.items()))
        for table in models:
            table.check(grid)
        layout_of(grid, models)
    except ElementError as error:
        raise CaseError(f"{path}:{rows[error.table][error.row][0].line}: {error}") from None
    except CaseError as error:
        raise CaseError(f"{path}: {error}") from None
    return models


def load_toggles(path: str | os.PathLike[str], grid: Grid) -> list[AbstractEvent]:
    """The switchings in a DYR file's `Line 'Toggle' Line_8 2.0 /` records, which ANDES defines."""
    path, found = find_models(path), []
    for record in [] if _is_table(path) else read_dyr(path):
        if record.model in _TOGGLES:
            number = re.fullmatch(r"line_(\d+)", record.id.lower())
            if not (number and 1 <= int(number[1]) <= len(grid.branches)):
                raise record.error(
                    f"names {record.id!r}. Give Line_1 to Line_{len(grid.branches)}."
                )
            found.append((record.parameters(["time"])["time"], int(number[1]) - 1))
    closed = np.array(grid.branches.closed)
    events: list[AbstractEvent] = []
    for time, branch in sorted(found):
        closed[branch] ^= True
        events.append(CloseBranch(branch, time) if closed[branch] else OpenBranch(branch, time))
    return events


def _is_table(path: str | os.PathLike[str]) -> bool:
    suffix = Path(path).suffix.lower()
    if suffix == ".dyr" or suffix in _TABLE_SUFFIXES:
        return suffix != ".dyr"
    return "xd_transient" in Source.open(Path(os.path.expanduser(path))).text[:4000].lower()  # noqa: PTH111


def _classical(path: str | os.PathLike[str], grid: Grid) -> Models:
    data = read_machines(path, grid)
    xd1 = np.where((data.h_s == 0) & (data.xd_transient == 0), _STIFF_SOURCE, data.xd_transient)
    machines = GENCLS(generator=data.generator, h=data.h_s, d=data.d, xd1=xd1)
    try:
        machines.check(grid)
    except CaseError as error:
        raise CaseError(f"{path}: {str(error).replace('xd1', 'xd_transient_pu')}") from None
    return Models(machines)


def _is_machine(record: DyrRecord) -> bool:
    return issubclass(getattr(dynamics, record.model), dynamics.AbstractMachine)


def _with_machines(matched: list[tuple[int, DyrRecord]]) -> list[tuple[int, DyrRecord]]:
    machines = {generator for generator, record in matched if _is_machine(record)}
    if idle := [record for generator, record in matched if generator not in machines]:
        named = listing([f"{record.model} (line {record.line})" for record in idle], 10)
        message = f"{idle[0].path}: these controls have no machine, and are skipped: {named}."
        warnings.warn(message, CaseWarning, stacklevel=3)
    return [(generator, record) for generator, record in matched if generator in machines]


def _columns(record: DyrRecord, grid: Grid, generator: int) -> dict[str, Any]:
    names, values, partner = RECORDS[record.model].split(), record.values, -1
    if "_id2" in names and len(values) == len(names):
        bus, name = values[0], f"{values[1]:g}" if isinstance(values[1], float) else values[1]
        partner = machine_rows(grid).get((bus, name.upper()), -1)  # type: ignore[arg-type]
        if bus != 0 and partner < 0:
            raise record.error(f"drives machine {name} at bus {bus}, which the case lacks.")
        record = record._replace(values=(0.0, 0.0, *values[2:]))
    columns: dict[str, Any] = record.parameters(names) | {"generator": generator}
    if "_id2" in names:
        columns["partner"] = partner
    for name in columns.keys() & {"mode", "mode2", "vos"}:
        if not columns[name].is_integer():
            raise record.error(f"has {name} = {columns[name]:g}. Give a whole number.")
    if _is_machine(record):
        columns["ra"] = np.asarray(grid.generators.r_source)[generator]
    if record.model == "GENCLS":
        columns["xd1"] = np.asarray(grid.generators.x_source)[generator]
        if columns["xd1"] == 0 and columns["h"] > 0:
            raise record.error(
                "takes X'd from the case, which gives this generator no source reactance. Use a "
                "RAW file with ZX, or a table of bus, id, h_s, d_pu and xd_transient_pu."
            )
        columns["xd1"] = columns["xd1"] or _STIFF_SOURCE
    return columns


def _meter(record: DyrRecord, columns: dict[str, Any], grid: Grid) -> int | None:
    """The bus that a stabiliser measures: -1 for its own, and None if it needs no meter."""
    inputs = [
        (columns[f"mode{n}"], columns[f"_bus{n}"]) for n in ("", "2") if f"mode{n}" in columns
    ]
    buses = {bus or record.bus for mode, bus in inputs if mode in (*METERED_MODES, 5)}
    if len(buses) > 1:
        raise record.error("measures two buses, and only one is supported. Give the same twice.")
    if not buses or buses == {record.bus}:
        return -1 if any(mode in METERED_MODES for mode, _ in inputs) else None
    if (bus := buses.pop()) not in grid.buses.id:
        raise record.error(f"measures bus {bus:g}, which the case lacks. Correct it, or give 0.")
    return grid.bus_index(int(bus))


def _table(kind: str, rows: list[_Row]) -> Any:
    return getattr(dynamics, kind)(**{name: [row[name] for _, row in rows] for name in rows[0][1]})
