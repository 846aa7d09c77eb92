"""Records OpenDSS's solutions of the scripts in tests/data/threephase, for the tests.

python -m experiments.opendss_reference
"""

import json
from pathlib import Path

from tests.threephase import opendss_peer

DATA = Path(__file__).parents[1] / "tests/data/threephase"


def _recorded(answer: opendss_peer.Answer) -> dict[str, object]:
    volts = {node: [round(v.real, 7), round(v.imag, 7)] for node, v in answer.volts.items()}
    return {"volts_re_im": volts, "base_volts": answer.base_volts, "loss_kw": answer.losses_kw}


def main() -> None:
    """Write a JSON file beside each script."""
    for name in ("every_element", "every_control"):
        dss = opendss_peer.engine(DATA / f"{name}.dss")
        record = {"source": dss.Basic.Version().split(" revision")[0]}
        record["recomputed"] = _recorded(opendss_peer.answer(dss))
        if name == "every_control":
            dss.Text.Command("set mode=daily stepsize=6h number=1")
            for hour in (6, 12, 18, 24):
                dss.Text.Command("solve")
                record[f"hour {hour}"] = _recorded(opendss_peer.answer(dss))
        (DATA / f"{name}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()
