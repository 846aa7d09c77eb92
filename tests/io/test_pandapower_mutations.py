"""Whatever is done to a pandapower file, reading it gives a grid or a `CaseError` that names it."""

import json
import random
import warnings

import pandas as pd
import pytest

from pfjax import CaseError, CaseWarning, load

pp = pytest.importorskip("pandapower")

from tests.io.pandapower_random import for_dispatch  # noqa: E402

VALUES = [None, True, False, -1, 0, 0.5, 3, 1e308, -1e308, 1e-320, 10**30, float("inf")]
VALUES += ["", "x", "{}", "gen", "t3", [], [[1]], [[0, 0, 1]], {}, {"_object": "{"}]


@pytest.fixture(scope="module")
def content():
    net = for_dispatch(0)
    pp.create_dcline(net, 1, 5, 1, 1, 0.1, 1, 1)
    pp.create_svc(net, 7, 100, -400, 1, 120)
    pp.create_ssc(net, 12, 1, 30, 1)
    pp.create_tcsc(net, 3, 4, 1, -10, 0, 170, controllable=False)
    pp.create_asymmetric_sgen(net, 8, 1)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 2]])
    net.poly_cost = net.poly_cost[1:]
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 2], [1, 2, 3]])
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.set_user_pf_options(net, trafo_loading="current")
    net.load["const_z_p_percent"] = 10.0
    net.gen[["reactive_capability_curve", "id_q_capability_characteristic"]] = True, 0
    curve = {"id_q_capability_curve": 0, "p_mw": [0.0, 9], "q_min_mvar": -9.0, "q_max_mvar": 9.0}
    net["q_capability_curve_table"] = pd.DataFrame(curve)
    whole = json.loads(pp.to_json(net))["_object"]
    return {name: part for name, part in whole.items() if name != "std_types" and _is_used(part)}


def _is_used(part):
    return not (isinstance(part, dict) and '"data":[]' in str(part.get("_object")))


def mutated(content, draw):
    name, value = draw.choice([*content]), draw.choice(VALUES)
    part, way = content[name], draw.random()
    if way < 0.05:
        return {key: entry for key, entry in content.items() if key != name}
    if way < 0.1 or not (isinstance(part, dict) and part):
        return content | {name: value}
    if way < 0.15 or "orient" not in part:
        return content | {name: part | {draw.choice([*part]): value}}
    table = json.loads(part["_object"])
    column = draw.randrange(len(table["columns"]))
    if way < 0.25:
        for row in (table["columns"], *table["data"]):
            del row[column]
    elif way < 0.35:
        entries = draw.choice([table["index"], table["columns"]])
        entries[draw.randrange(len(entries))] = draw.choice([value, entries[0]])
    else:
        for row in table["data"] if way < 0.5 else [draw.choice(table["data"])]:
            row[column] = value
    return content | {name: part | {"_object": json.dumps(table)}}


@pytest.mark.parametrize("seeds", [range(15), pytest.param(range(15, 60), marks=pytest.mark.slow)])
def test_a_mutated_file_is_read_or_refused(content, tmp_path, seeds):
    path, outcomes = tmp_path / "net.json", set()
    for seed in seeds:
        changed = mutated(content, random.Random(seed))
        path.write_text(json.dumps({"_class": "pandapowerNet", "_object": changed}))
        with warnings.catch_warnings(action="ignore", category=CaseWarning):
            warnings.simplefilter("error", RuntimeWarning)
            try:
                outcomes.add(len(load(path).buses) > 0)
            except CaseError as error:
                assert str(error).startswith(str(path)), seed
                outcomes.add(False)
    assert outcomes == {True, False}
