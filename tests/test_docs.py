"""Every example of the manual and of the docstrings runs, and every link resolves."""

import doctest
import importlib
import re

import numpy as np
import pytest

import fastbilevel as fb
from tests.support.examples import FENCED_BLOCK, ROOT, run_page
from tools.command_reference import on_page_markdown as with_commands

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("data/**/*.md")]
PAGES = sorted(page.relative_to(ROOT).as_posix() for page in PAGES)
MODULES_WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in ROOT.glob("fastbilevel/**/*.py")
    if ">>> " in path.read_text("utf-8")
)

# An example may show a warning.
pytestmark = pytest.mark.filterwarnings("default::fastbilevel.errors.InputWarning")


def read(page):
    return (ROOT / page).read_text("utf-8")


def wording(text):
    """The lines without their numbers, whose last digits may differ between processors."""
    return [re.sub(r"[-+]?\d[\d.,e+-]*", " # ", line).split() for line in text.splitlines()]


def anchors(page):
    prose = FENCED_BLOCK.sub("", with_commands(read(page)))
    titles = re.findall(r"(?m)^#+ (.*)", prose)
    slugs = {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}
    return slugs | set(re.findall(r"(?m)^::: (\S+)", prose))


@pytest.mark.parametrize("page", [page for page in PAGES if re.search("```(py|sh)", read(page))])
@pytest.mark.usefixtures("example_folder")
def test_the_examples_of_a_page_run_and_print_what_it_shows(page):
    assert wording(run_page(ROOT / page)) == wording(read(page)), "run `make outputs`"


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
@pytest.mark.usefixtures("example_folder")
def test_the_examples_in_docstrings_give_their_output(module):
    failed, tried = doctest.testmod(
        importlib.import_module(module),
        extraglobs={"fb": fb, "np": np},
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
        verbose=False,
    )
    assert failed == 0 < tried


@pytest.mark.parametrize("page", PAGES)
def test_links_and_their_anchors_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED_BLOCK.sub("", read(page)))
    broken = []
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        target = (ROOT / page).parent / path if path else ROOT / page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"(?m)^::: fastbilevel\.(\w+)", read("docs/reference/api.md"))
    assert sorted(listed) == sorted(fb.__all__)
