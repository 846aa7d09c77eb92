import numpy as np
import openpyxl
import pandas as pd
import pytest

from pfjax import CaseError, __version__, load, save
from pfjax.grid.results import AbstractResult
from pfjax.report.export import save_tables

NAMES = ["=1+1", "-A1", "Zürich"]


class Result(AbstractResult):
    vm: np.ndarray

    @property
    def batch_shape(self):
        return self.vm.shape[:-1]

    def _summary(self):
        return ""

    def _tables(self):
        buses = pd.DataFrame({"name": NAMES, "vm_pu": self.vm}, pd.Index([7, 8, 9], name="id"))
        return {"buses": buses, "../modes": pd.DataFrame({"@value": [-1 + 2j], "ok": [True]})}


RESULT = Result(np.array([-0.5, np.nan, np.inf]))


def test_folder(tmp_path):
    for _ in range(2):
        save_tables(RESULT, tmp_path / "out")
    assert {path.name: path.read_text("utf-8-sig") for path in (tmp_path / "out").iterdir()} == {
        "buses.csv": "id,name,vm_pu\n7,'=1+1,-0.5\n8,'-A1,\n9,Zürich,inf\n",
        "___modes.csv": "'@value,ok\n(-1+2j),True\n",
        "about.csv": f"format_version,pfjax_version,result\n1,{__version__},Result\n",
    }


def test_workbook(tmp_path):
    save_tables(RESULT, tmp_path / "out.XLSX")
    sheet = openpyxl.load_workbook(tmp_path / "out.XLSX")["buses"]
    assert list(sheet.values)[1:] == [(7, "=1+1", -0.5), (8, "-A1", None), (9, "Zürich", "inf")]
    assert {cell.data_type for cell in sheet["B"]} == {"s"}


def test_a_batch_is_stacked(tmp_path):
    save_tables(Result(np.arange(6.0).reshape(2, 3)), tmp_path)
    assert pd.read_csv(tmp_path / "buses.csv").iloc[-1].tolist() == [1, 9, "Zürich", 5]


def test_bad_destinations_change_nothing(tmp_path):
    save(load("case9"), tmp_path / "grid")
    for name, message in (("a.csv", "End it in"), ("no/a.xlsx", "no folder"), ("grid", "a grid")):
        with pytest.raises(CaseError, match=message):
            save_tables(RESULT, tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["grid"]
    assert len(load(tmp_path / "grid").buses) == 9
