"""Runs the scripts that a page of figures names, and puts what they print into the page.

Usage: python experiments/regenerate.py benchmarks|validation [SCRIPT...]

A page holds a script's output between `<!-- script.py arguments -->` and `<!-- end -->`.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from pfjax.files import atomic_path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"<!-- (\w+\.py.*?) -->\n(.*?)<!-- end -->", re.DOTALL)


def output_of(command: str) -> str:
    """What a script prints. Some import the tests' cases, so the root is on the path too."""
    print(command, file=sys.stderr, flush=True)
    script, *arguments = map(os.path.expandvars, command.split())
    path = os.pathsep.join([str(ROOT), str(ROOT / "experiments")])
    return subprocess.check_output(
        [sys.executable, ROOT / "experiments" / script, *arguments],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": path},
        encoding="utf-8",
    ).strip()


def main(page: str, *scripts: str) -> None:
    """Save after each script, so that an interrupted run keeps what it has measured."""
    path = ROOT / "docs" / f"{page}.md"
    for command, _ in BLOCK.findall(path.read_text(encoding="utf-8")):
        if scripts and command.split()[0] not in scripts:
            continue
        block = f"<!-- {command} -->\n\n{output_of(command)}\n\n<!-- end -->"
        text = path.read_text(encoding="utf-8")
        old = next(found[0] for found in BLOCK.finditer(text) if found[1] == command)
        with atomic_path(path) as scratch:
            scratch.write_text(text.replace(old, block), encoding="utf-8")


if __name__ == "__main__":
    if sys.argv[1:2] not in (["benchmarks"], ["validation"]):
        sys.exit(__doc__)
    main(*sys.argv[1:])
