"""The manual's examples run, its links resolve, and it names the whole interface."""

import re
from pathlib import Path

import pytest

import fastbilevel as fb

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def run_examples(text):
    """The names that a page's Python blocks define."""
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def test_the_interface_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
    names = run_examples(text)
    assert [result.rate for result in names["results"]] == pytest.approx([3, 6])
    assert [name for name in fb.__all__ if f"`{name}`" not in text] == []


def test_the_readme_example_finds_its_source():
    names = run_examples((ROOT / "README.md").read_text("utf-8"))
    assert names["best"].location == {"x": -12, "y": 6, "z": 0}
    assert names["best"].rate == pytest.approx(250)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
