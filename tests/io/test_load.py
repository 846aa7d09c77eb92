import gzip
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pfjax import CaseError, Grid
from pfjax.io import load, source

NAMES = "mpc.bus_name = {'Zürich'; 'Besançon'; '€'};\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(load_text, tiny, assert_same_network, encoding, newline):
    grid = load_text((tiny + NAMES).replace("\n", newline).encode(encoding))
    assert grid.buses.name.tolist() == ["Zürich", "Besançon", "€"]
    assert_same_network(grid, load_text(tiny + NAMES))


def test_one_stray_byte_does_not_garble_the_rest(load_text, tiny):
    grid = load_text((tiny + NAMES).encode() + b"% 20\xb0C")
    assert grid.buses.name[0] == "Zürich"
    assert "Windows-1252" in grid.origin.notes[0]


@pytest.mark.parametrize("name", ["RÉSEAU 1.M", "tiny.txt", "tiny"])
def test_any_file_name_will_do(load_text, tiny, name):
    assert len(load_text(tiny, name).buses) == 3


def test_a_file_wins_over_a_name_but_a_folder_does_not(tmp_path, monkeypatch, tiny):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case9.m").write_text(tiny)
    (tmp_path / "case14").mkdir()
    assert [len(load(case).buses) for case in ("case9.m", "CASE30.M", "case14")] == [3, 30, 14]


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("cas118", "Did you mean case118"),
        ("mine", r"Did you mean mine\.m"),
        ("folder", "is a folder"),
        ("folder/case9.m", "no such file"),
        ("./case9.m", "no such file"),
        ("x" * 5000, "no such file"),
        ("a\0b", "no such file"),
        ("", "is not a case"),
        (None, "is not a case"),
    ],
    ids=lambda text: repr(text)[:20],
)
def test_what_cannot_be_found(tmp_path, monkeypatch, case, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    (tmp_path / "mine.m").touch()
    with pytest.raises(CaseError, match=message):
        load(case)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.m", b"", "is empty"),
        ("a.m", b"\xef\xbb\xbf \r\n", "is empty"),
        ("a.m", b"% only a comment", "has no baseMVA"),
        ("a.m", gzip.compress(b"mpc.bus = [];", mtime=0), "is a binary file"),
        ("a.m", "mpc".encode("utf-16")[:-1], "damaged utf-16"),
        ("a.txt", b"Dear colleague,", "not in a format that pfjax reads"),
    ],
)
def test_what_is_not_a_case(load_text, name, content, message):
    with pytest.raises(CaseError, match=f"{name}: .*{message}"):
        load_text(content, name)


def test_size_is_limited(load_text, tiny, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 100)
    with pytest.raises(CaseError, match="over the limit"):
        load_text(tiny)


STATEMENTS = """\
mpc.gencost = [2 0 0 3 0.1 5 150 0; 1 0 0 2 0 0 80 900];
define_constants; [A, B] = idx_gen;
if mpc.baseMVA > 1, k = find(isinf(mpc.gen(:, QMAX))); mpc.gen(k, [4 5]) = [9 -9]' * 2^2; end
mpc.branch(end + 1, :) = mpc.branch(1, 1:end); mpc.branch(3, :) = [];
"""
PIECES = [
    *"[]{}():;,.'\"=+-*/^~&|%\n é\0",
    *["", "...", "%{\n", "[]", "{}", "{1}", "'a'", "0", "-1", "0.5", "1e308", "1e18", "NaN", "Inf"],
    *["end", "if", "function", "mpc", "mpc.bus", "mpc.bus_name", "true", "zeros(0, 3)", "sum"],
]
# These are faults of the file as a whole.
WITHOUT_LINE = "has no |is empty|binary file|no such struct|several cases|No generator"


@settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=300,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.data())
def test_a_mutated_file_is_a_grid_or_a_located_error(tmp_path, recwarn, tiny, data):
    words = re.findall(r"[\w.]+|\W", tiny + NAMES + STATEMENTS)
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(words)))
        length = data.draw(st.sampled_from([0, 1, 1, 1, 3, 30, len(words)]))
        words[start : start + length] = [data.draw(st.sampled_from(PIECES))]
    path, text = tmp_path / "mutant.m", "".join(words)
    path.write_bytes(text.encode())
    try:
        assert isinstance(load(path), Grid)
    except CaseError as error:
        place = re.match(rf"{re.escape(str(path))}:(\d*)", str(error))
        assert place
        if place[1]:
            assert 1 <= int(place[1]) <= text.count("\n") + 1
        else:
            assert re.search(WITHOUT_LINE, str(error))
    assert not [w for w in recwarn if w.category is RuntimeWarning]
