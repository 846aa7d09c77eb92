"""The errors of the direct clearing times, on the 25 reference faults.

python experiments/energy_accuracy.py
"""

import sys
from pathlib import Path

import numpy as np

import pfjax as pf

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.energy_examples import arguments, faults


def main() -> None:
    print("| System | Faults | Direct, % | Within 8 % | Exit point, % | The smaller, % |")
    print("|---" * 6 + "|")
    for name in ("wscc9", "ne39", "ieee50"):
        errors = []
        for fault in faults(name).values():
            given, options = arguments(name, fault)
            found = pf.stability.energy_margin(*given, **options)
            times = np.array(
                [found.cct_s, found.exit_cct_s, np.fmin(found.cct_s, found.exit_cct_s)]
            )
            errors.append(100 * (times / fault["cct_simulated_3s"] - 1))
        direct, *others = (
            f"{np.nanmin(e):+.0f} to {np.nanmax(e):+.0f}" for e in np.transpose(errors)
        )
        near = sum(abs(each[0]) <= 8 for each in errors)
        print("|", " | ".join(map(str, (name, len(errors), direct, near, *others))), "|")


if __name__ == "__main__":
    main()
