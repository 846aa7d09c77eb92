import pytest

from pfjax import CaseError, CaseWarning, load
from pfjax.io import read_dyr
from pfjax.io.psse.dyr import machine_rows, match_generators


@pytest.fixture
def read(tmp_path, sample):
    def read(*edits):
        (tmp_path / "m.dyr").write_text(sample("valley.dyr", *edits))
        return read_dyr(tmp_path / "m.dyr")

    return read


def test_records_span_lines_and_lose_their_padding(read):
    classical, round_rotor, exciter = read()
    assert classical[:4] == (20, "GENCLS", "1", (3.5, 0.0))
    assert round_rotor[:3] == (10, "GENROU", "G1")
    assert (round_rotor.line, len(round_rotor.values)) == (3, 14)
    assert round_rotor.values[-2:] == (0.05, 0.3)
    assert exciter[:3] == (10, "SEXS", "G1")
    assert classical.parameters(["h", "d"]) == {"h": 3.5, "d": 0.0}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5.0/", "5.0", r"m.dyr:6: .*does not end with a /"),
        ("20 'GENCLS' 1", "20", r"m.dyr:2: a record begins with"),
        ("20 'GENCLS'", "20.5 'GENCLS'", r"m.dyr:2: the bus is 20.5"),
        ("'GENCLS'", "'GENCLS", r"m.dyr:2: the quote"),
        ("0.0 /", "0.0", r"m.dyr:2: GENCLS at bus 20 has 19 values, but takes 2"),
        ("3.5", "3.5s", r"m.dyr:2: GENCLS at bus 20 has h = '3.5s'"),
    ],
)
def test_faults_name_the_line(read, old, new, message):
    with pytest.raises(CaseError, match=message):
        read(old, new)[0].parameters(["h", "d"])


def test_records_find_their_generators_in_any_order(read, load_text, sample):
    grid, models = load_text(sample("valley33.raw"), "v.raw"), {"GENCLS", "GENROU"}
    assert [row for row, _ in match_generators(grid, read(), {*models, "SEXS"})] == [1, 0, 0]
    records = read("'GENCLS' 1", "'GENCLS' 2")
    both = r"not supported: SEXS \(line 6\).*no generator.*GENCLS '2' at bus 20 \(line 2\)"
    with pytest.raises(CaseError, match=both):
        match_generators(grid, records, models)
    with pytest.warns(CaseWarning, match=both):
        assert match_generators(grid, records, models, skip=True) == [(0, records[1])]


def test_unnamed_generators_count_from_one_on_each_bus():
    rows = machine_rows(load("case24_ieee_rts"))
    assert (rows[1, "1"], rows[1, "4"], rows[2, "1"]) == (0, 3, 4)


def test_public_files(public_data):
    (path,) = (public_data / "dyr" / "kundur").glob("*.dyr")
    records = read_dyr(path)
    assert [r.model for r in records] == ["GENROU"] * 4 + ["SEXS"] * 4 + ["TGOV1"] * 4
    assert records[-1].values == (0.05, 0.49, 33.0, 0.4, 2.1, 7.0, 0.0)
