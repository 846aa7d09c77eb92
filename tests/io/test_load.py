import gzip
import re

import pytest

from pfjax import CaseError, CaseWarning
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
    assert len(load_text(tiny.replace("tiny", name), name).buses) == 3


def test_another_code_page_is_warned_of(load_text, tiny):
    with pytest.warns(CaseWarning, match="another code page"):
        load_text((tiny + "% Москва").encode("cp1251"))


def test_a_null_character_is_located(load_text, tiny):
    with pytest.raises(CaseError, match=":7: holds a null character"):
        load_text(tiny.replace("21.7", "2\0\0\0"))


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


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["valley33.raw", "valley35.raw", "valley.cdf"])
def test_other_formats_as_windows_saves_them(
    load_text, sample, assert_same_network, name, encoding
):
    text = re.sub("Mill|MILL", "Müll", sample(name))
    clean = load_text(text, name)
    assert clean.buses.name[1].startswith("Müll")
    content = re.sub(r"(?<=\d), ", ",\t", text).replace("\n", "\r\n")
    for other in (f"Réseau {name.upper()}", "réseau.txt"):
        assert_same_network(load_text(content.encode(encoding), other), clean)
