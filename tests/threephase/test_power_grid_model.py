"""power-grid-model's input data against its own asymmetric power flow."""

import itertools
import json

import numpy as np
import pytest

import pfjax as pf
from pfjax import threephase as tp
from pfjax.io.power_grid_model.ledger import LEDGERS, REFUSED
from pfjax.io.threephase import load_three_phase
from tests.threephase.test_opendss_syntax import assert_same

WYE, EARTHED, DELTA, ZIGZAG, EARTHED_ZIGZAG = range(5)
CABLE = {
    "r1": 0.3,
    "x1": 0.2,
    "c1": 2e-6,
    "tan1": 0.01,
    "r0": 0.9,
    "x0": 0.7,
    "c0": 1e-6,
    "tan0": 0,
}
TAPS = {"tap_pos": -1, "tap_min": 3, "tap_max": -3, "tap_nom": 1, "tap_size": 60}


def network():
    """Every component, winding and status, each on its own spur off one busbar."""
    data, ids, random = {}, itertools.count(1), np.random.default_rng(0)

    def add(kind, **row):
        data.setdefault(kind, []).append({"id": next(ids), **row})
        return data[kind][-1]["id"]

    def loaded_node(volts=1e4, kind="asym_load", load_type=0):
        node, shape = add("node", u_rated=volts), 3 if kind[0] == "a" else ()
        p, q = (random.uniform(0, most, shape).tolist() for most in (1e5, 3e4))
        add(kind, node=node, status=1, type=load_type, p_specified=p, q_specified=q)
        if volts < 1e4:  # the peer cannot solve a section that has no earth
            add("shunt", node=node, status=1, g1=0, b1=0, g0=3e6 / volts**2, b0=0)
        return node

    def spur(kind, node, to_status=1, **row):
        add(kind, from_node=hub, to_node=node, from_status=1, to_status=to_status, **row)

    hub = add("node", u_rated=1e4)
    add("source", node=hub, status=1, u_ref=1.03, u_ref_angle=0.2, sk=2e8, z01_ratio=2)
    for kind, load_type in itertools.product(
        ("sym_load", "asym_load", "sym_gen", "asym_gen"), range(3)
    ):
        spur("line", loaded_node(1e4, kind, load_type), **CABLE, i_n=200)
    spur("link", linked := loaded_node())
    spur("line", linked, to_status=0, **CABLE, i_n=50)
    add("line", from_node=linked, to_node=hub, from_status=0, to_status=1, **CABLE, i_n=50)
    add("shunt", node=linked, status=1, g1=1e-4, b1=3e-3, g0=2e-4, b0=1e-3)
    add("source", node=linked, status=0, u_ref=1.0)
    for conductors, capacitances in (("abc", "by phase"), ("abcn", "by sequence")):
        pairs = [b + a for a, b in itertools.combinations_with_replacement(conductors, 2)]
        row = {
            f"{part}_{pair}": size * random.uniform(0.9, 1.1) * (3 if pair[0] == pair[1] else 1)
            for part, size in (("r", 0.2), ("x", 0.4), ("c", 1e-7))
            for pair in pairs
            if part != "c" or capacitances == "by phase"
        }
        row |= {"c0": 1e-7, "c1": 3e-7} if capacitances == "by sequence" else {}
        spur("asym_line", loaded_node(), **row)
    rating = {"u1": 10.2e3, "u2": 3.1e3, "sn": 1e6, "uk": 0.06, "pk": 8e3, "i0": 0.01, "p0": 1e3}
    rating |= {"uk_min": 0.05, "uk_max": 0.07, "pk_max": 9e3, **TAPS}
    rating |= {"r_grounding_from": 4, "x_grounding_from": 2, "r_grounding_to": 0.3}
    for number, (first, second) in enumerate(itertools.product(range(5), repeat=2)):
        clock = (2 * number + ((first >= DELTA) != (second >= DELTA))) % 12
        group = {"winding_from": first, "winding_to": second, "clock": clock}
        node = loaded_node(3e3)
        spur("transformer", node, **rating, **group, tap_side=number % 2)
    group = {"winding_from": EARTHED, "winding_to": EARTHED, "tap_side": 0}
    three_limbs = {"i0_zero_sequence": 0.8, "p0_zero_sequence": 9e4}
    spur("transformer", loaded_node(3e3), **rating, **group, **three_limbs, clock=6)
    spur("transformer", loaded_node(3e3), **rating, **group, i0_zero_sequence=0.8, clock=4)
    spur("transformer", node, to_status=0, **rating, **group, clock=0)
    for side, (windings, clock, status) in enumerate(
        [
            ((EARTHED, EARTHED, DELTA), 0, 1),
            ((DELTA, EARTHED, EARTHED), 11, 1),
            ((EARTHED,) * 3, 0, 0),
        ]
    ):
        row = {"node_1": hub, "node_2": loaded_node(3e3), "node_3": loaded_node(1e3)}
        row |= {"u1": 1e4, "u2": 3.1e3, "u3": 1e3, "sn_1": 3e6, "sn_2": 2e6, "sn_3": 1e6}
        row |= {"uk_12": 0.09, "uk_13": 0.06, "uk_23": 0.04, "uk_12_max": 0.1, "i0": 0.01}
        row |= {"pk_12": 2e4, "pk_13": 1e4, "pk_23": 8e3, "p0": 2e3, "tap_side": side, **TAPS}
        row |= {f"winding_{i + 1}": each for i, each in enumerate(windings)}
        row |= {"clock_12": clock, "clock_13": 5 * status, "status_1": 1, "status_2": 1}
        add("three_winding_transformer", **row, status_3=status)
    add("asym_voltage_sensor", measured_object=hub, u_sigma=1, u_measured=[5e3] * 3)
    return {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data}


@pytest.fixture
def read(tmp_path):
    def read(document, **options):
        (tmp_path / "net.json").write_text(json.dumps(document))
        return load_three_phase(tmp_path / "net.json", **options)

    return read


def assert_same_loadings(grid, solution, expected):
    names = np.append(grid.lines.name, grid.banks.name)
    loading = np.append(solution.loading, solution.bank_loading)
    for kind in ("line", "transformer", "three_winding_transformer"):
        for row in expected[kind][np.isfinite(expected[kind]["loading"])]:
            ours = loading[np.isin(names, [str(row["id"]), f"{kind} {row['id']}"])].max()
            assert ours == pytest.approx(row["loading"], abs=1e-6), (kind, row["id"])


def test_every_component_and_attribute_is_in_a_ledger():
    theirs = pytest.importorskip("power_grid_model").power_grid_meta_data["input"]
    theirs = {getattr(kind, "value", kind): set(each.dtype.names) for kind, each in theirs.items()}
    assert theirs.keys() == {*LEDGERS, *REFUSED}
    for kind, ledger in LEDGERS.items():
        assert ledger.keys() == theirs[kind], kind


@pytest.mark.slow
def test_every_component_from_json_and_from_arrays(read):
    pgm = pytest.importorskip("power_grid_model")
    utils = pytest.importorskip("power_grid_model.utils")
    arrays = utils.json_deserialize(json.dumps(network()))
    expected = pgm.PowerGridModel(arrays, 60).calculate_power_flow(
        symmetric=False,
        error_tolerance=1e-9,
        calculation_method="iterative_current",
        max_iterations=500,
    )
    grid = read(network(), frequency_hz=60)
    solution = tp.three_phase_power_flow(grid, tol=1e-11)
    v = expected["node"]["u_pu"] * np.exp(1j * expected["node"]["u_angle"])
    np.testing.assert_allclose(solution.v[~grid.nodes.internal], v.ravel(), atol=1e-7, rtol=0)
    np.testing.assert_allclose(1e6 * solution.source_power.real, expected["source"]["p"], atol=0.1)
    assert_same_loadings(grid, solution, expected)
    compact = json.loads(utils.json_serialize(arrays, use_compact_list=True))
    columnar = utils.json_deserialize(
        json.dumps(network()), data_filter=pgm.ComponentAttributeFilterOptions.relevant
    )
    assert_same(read(compact, frequency_hz=60), grid)
    for data in (arrays, columnar):
        assert_same(load_three_phase(data, frequency_hz=60), grid)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("line", {"r0": None}, r"line \d+: r0 is missing"),
        ("line", {"to_node": 999}, r"line \d+: to_node is 999, which is not a node"),
        ("line", {"r1": "high"}, "line is not a table of input data"),
        ("node", {"u_rated": 400}, "joins nodes of two rated voltages"),
        ("node", {"id": None}, "a node has no id"),
        ("asym_load", {"p_specified": 3}, "asym_load is not a table of input data"),
        ("asym_line", {"r_na": 1, "x_na": 1}, "lacks part of its neutral"),
        ("transformer", {"clock": 1}, "clock is 1, which its windings cannot give"),
        ("generic_branch", {"id": 900}, "generic_branch 900: has no three-phase model"),
    ],
)
def test_faults_are_named(read, kind, change, message):
    document = network()
    document["data"].setdefault(kind, [{}])[0].update(change)
    with pytest.raises(pf.CaseError, match=rf"net\.json: .*{message}"):
        read(document)


def test_what_is_assumed_is_said(read):
    document = network()
    document["data"]["transformer_tap_regulator"] = [{"id": 900}]
    with pytest.warns(pf.CaseWarning, match="each tap stays at its tap_pos"):
        assert "The frequency is taken to be 50 Hz." in read(document).origin.notes
    document["data"]["transformer_tap_regulator"] = [{"id": 900, "status": 0}]
    document["data"]["source"][0]["sk_max"] = 1e9
    with pytest.warns(pf.CaseWarning, match="attributes of source are ignored: sk_max") as said:
        read(document)
    assert len(said) == 1
    with pytest.raises(pf.CaseError, match="Only power-grid-model's data take a frequency"):
        load_three_phase("case9", frequency_hz=50)
