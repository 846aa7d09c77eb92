"""Every Python block of the manual runs, in the order of its page."""

import functools
import re
from pathlib import Path

import pytest

import pfjax as pf

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that a failure names its line
        exec(compile(padding + block[1], page, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_validation_page_names_real_functions_and_tests():
    text = (ROOT / "docs" / "validation.md").read_text(encoding="utf-8")
    names, paths = re.findall(r"`pf\.([\w.]+)", text), re.findall(r"`(tests/[\w/.]+)", text)
    assert names and paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
    for name in names:
        *owners, last = name.split(".")
        owner = functools.reduce(getattr, owners, pf)
        assert hasattr(owner, last) or last in owner.__annotations__, name
