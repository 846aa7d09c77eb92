"""Reading time and memory against file size, and beside matpowercaseframes.

python -m experiments.reading_speed [FORMAT ...]   # of: m mat raw csv xlsx
"""

import functools
import sys
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import jax
import numpy as np
from matpowercaseframes import CaseFrames
from scipy.io import savemat

import pfjax as pf
from experiments.harness import print_header, print_row, race
from pfjax.cases import catalogue

CASES = ("case_ACTIVSg2000", "case_ACTIVSg10k", "case_ACTIVSg70k")


def write_raw(grid: pf.Grid, path: Path) -> None:
    """Enough of the grid, in full-length revision 33 records, to time the reader on."""
    grid = jax.device_get(grid)
    ids, loads, units, lines = grid.buses.id, grid.loads, grid.generators, grid.branches

    def section(record: str, *columns: np.ndarray) -> str:
        return "".join(record.format(*row) + "\n" for row in zip(*columns, strict=True)) + "0\n"

    def branches(record: str, chosen: np.ndarray) -> str:
        columns = ids[lines.from_bus], ids[lines.to_bus], lines.r, lines.x, lines.b, lines.tap
        return section(record, *(column[chosen] for column in columns))

    transformer = (
        "{0},{1},0,'1 ',1,1,1,0.0,0.0,2,'        ',1,1,1.0\n{2:.6E},{3:.6E},100.0\n"
        "{5:.5f},0.0,0.0,0.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0\n1.0,0.0"
    )
    path.write_text(
        "0,100.0,33,0,0,60.0\n\n\n"
        + section("{0},'BUS {0:8}',230.0,{1},1,1,1,1.0,0.0,1.1,0.9,1.1,0.9", ids, grid.buses.kind)
        + section("{},'1 ',1,1,1,{:.3f},0.0,0.0,0.0,0.0,0.0,1,1,0", ids[loads.bus], 100 * loads.p)
        + "0\n"
        + section(
            "{},'1 ',{:.3f},0.0,99.0,-99.0,1.0,0,100.0,0.0,1.0,0.0,0.0,1.0,1,100.0,999.0,0.0,1,1.0",
            ids[units.bus],
            100 * units.p,
        )
        + branches("{},{},'1 ',{:.6E},{:.6E},{:.5f},0,0,0,0,0,0,0,1,1,0.0,1,1.0", lines.tap == 1)
        + branches(transformer, lines.tap != 1)
        + "Q\n"
    )


def file_of(case: str, form: str, folder: Path) -> Path:
    original, path = catalogue.find(case), folder / f"{case}.{form}".removesuffix(".csv")
    if form == "m":
        return original
    if form == "mat":
        frames = CaseFrames(str(original))
        tables = {name: getattr(frames, name).to_numpy(float) for name in ("bus", "gen", "branch")}
        savemat(path, {"mpc": tables | {"baseMVA": 100.0}}, do_compression=True)
    else:
        (write_raw if form == "raw" else pf.save)(pf.load(original), path)
    return path


def peak_mb(path: Path) -> float:
    tracemalloc.start()
    try:
        pf.load(path)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def main(forms: list[str]) -> None:
    print_header("Format", "Case", "MB", "Seconds", "Peak MB", "matpowercaseframes, s")
    for form in forms:
        for case in CASES[:2] if form == "xlsx" else CASES:
            with tempfile.TemporaryDirectory() as folder:
                path = file_of(case, form, Path(folder))
                size = sum(part.stat().st_size for part in [path, *path.glob("*")])
                jobs = {"ours": functools.partial(pf.load, path)}
                if form == "m":
                    jobs["peer"] = functools.partial(CaseFrames, str(path))
                seconds = race(jobs, repeats=3 if form == "m" else 1)
                peak = peak_mb(path) if case != CASES[-1] else ""  # tracing is too slow for it
            print_row(form, case, size / 1e6, seconds["ours"], peak, seconds.get("peer", ""))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pf.CaseWarning)
    main(sys.argv[1:] or ["m", "mat", "raw", "csv", "xlsx"])
