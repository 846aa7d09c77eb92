"""A grid prints, and turns into pandas tables. The figures are those of MATPOWER's files."""

import jax
import numpy as np
import pytest

import pfjax as pf


def test_pandas_tables_have_the_files_ids_and_units():
    grid = pf.load("case14")
    grid = grid.with_buses(id=10 * grid.buses.id).add_devices(
        pf.devices.SVC(bus=[3], b_min=-0.3, b_max=0.2)
    )
    tables = grid.to_pandas()
    assert list(tables) == list(grid.tables())
    assert tables["buses"].loc[20, ["kind", "vm_pu"]].tolist() == ["pv", 1.045]
    assert tables["buses"].loc[20, "va_deg"] == pytest.approx(-4.98)
    assert tables["loads"].set_index("bus").loc[30, "p_mw"] == pytest.approx(94.2)
    assert tables["branches"].loc[8, ["from_bus", "to_bus", "tap"]].tolist() == [40, 70, 0.978]
    assert tables["shunts"].loc[1, "b_mvar"] == pytest.approx(19)
    assert tables["generators"]["regulated_bus"].isna().all()
    assert tables["costs"].loc[2, ["c1", "c2"]].tolist() == pytest.approx([20, 0.25])
    assert tables["svc"].loc[1, ["bus", "b_max_mvar"]].tolist() == [40, 20]


def test_a_three_phase_grid_names_its_nodes():
    tables = pf.threephase.to_three_phase(pf.load("case9")).to_pandas()
    assert tables["loads"]["p_mw"].sum() == pytest.approx(315)
    assert tables["loads"]["from_node"].tolist()[:3] == ["5.1", "5.2", "5.3"]


def test_a_table_prints_its_rows_unless_it_is_a_batch_or_traced():
    grid = pf.load("case9")
    loads = grid.loads.replace(name="<b>")
    lines = str(loads).splitlines()
    assert lines[1].split() == ["bus", "name", "p", "(pu)", "q", "(pu)"]
    assert lines[2].split() == ["0", "4", "<b>", "0.9", "0.3"]
    assert "<td>&lt;b&gt;</td>" in loads._repr_html_()
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), grid)
    assert str(batch.loads) == repr(loads)
    with pytest.raises(ValueError, match="batch"):
        batch.to_pandas()
    printed = []
    jax.eval_shape(lambda rows: printed.append(str(rows)), loads)
    assert printed == [repr(loads)]
