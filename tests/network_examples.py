"""The worked examples in the folders of data/.

`printed` is the publication's and `recomputed` an independent calculation. A complex number is
[re, im], and nodes count from 1. `misprints` lists the printed entries to pass over.
"""

import json
from pathlib import Path

import numpy as np

import pfjax as pf

DATA = Path(__file__).parent / "data"


def to_complex(pairs):
    return np.asarray(pairs) @ [1, 1j]


class Example:
    def __init__(self, name, folder="network"):
        self.data = json.loads((DATA / folder / f"{name}.json").read_text())
        self.inputs = self.data["inputs"] | self.data["inputs"].get("inferred", {})
        self.recomputed = self.data["recomputed"]

    def grid(self):
        return pf.load(DATA / self.inputs["case"])

    def check(self, **found):
        for key, values in found.items():
            values = np.asarray(values)
            if np.iscomplexobj(values):
                values = np.stack([values.real, values.imag], axis=-1)
            expected = np.array(self.recomputed[key], float)
            bound = np.degrees(1e-9) if key.endswith("_deg") else 1e-9  # per unit and radians
            np.testing.assert_allclose(values, expected, rtol=0, atol=bound, err_msg=key)
            if key in self.data["tolerance"]:
                error = np.atleast_1d(np.abs(values - self.data["printed"][key]))
                for place in self.data.get("misprints", {}).get(key, []):
                    error[tuple(place)] = 0
                assert error.max() <= self.data["tolerance"][key], key
