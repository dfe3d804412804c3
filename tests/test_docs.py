"""Every example of the manual and of the docstrings runs, and every link resolves."""

import doctest
import importlib
import re
from decimal import Decimal
from itertools import zip_longest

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
DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d:\d\d(?::\d\d)?")
# A digit that follows a letter is part of a name or a unit.
NUMBER = re.compile(
    rf"{DATE_OR_TIME.pattern}|(?<![\w.])[-+]?\d+(?:,\d{{3}})*(?:\.\d+)?(?:e[-+]?\d+)?"
)
TOLERANCE = Decimal("0.03")
ROUNDING_OF_ZERO = Decimal("1e-14")
MINUTES_OF_A_PERIOD = 10

# An example may show a warning.
pytestmark = pytest.mark.filterwarnings("default::fastbilevel.errors.InputWarning")


def read(page):
    return (ROOT / page).read_text("utf-8")


def same_line(shown, printed):
    """The words are the same, and the numbers close: processors differ in their last digits."""
    if NUMBER.sub(" # ", shown).split() != NUMBER.sub(" # ", printed).split():
        return False
    return all(map(close, NUMBER.findall(shown), NUMBER.findall(printed)))


def close(shown, printed):
    if ":" in shown and ":" in printed:
        return abs(minutes(shown) - minutes(printed)) <= MINUTES_OF_A_PERIOD
    if DATE_OR_TIME.fullmatch(shown) or DATE_OR_TIME.fullmatch(printed):
        return shown == printed
    old, new = (Decimal(text.replace(",", "")) for text in (shown, printed))
    # Rounding may move the last decimal that is printed, but a count stays.
    last = max(old.as_tuple().exponent, new.as_tuple().exponent)
    step = Decimal(10) ** last if "." in shown and "." in printed else 0
    return abs(new - old) <= max(TOLERANCE * abs(old), step, ROUNDING_OF_ZERO)


def minutes(time):
    return 60 * int(time[:2]) + int(time[3:5])


def anchors(page):
    prose = FENCED_BLOCK.sub("", with_commands(read(page)))
    titles = re.findall(r"(?m)^#+ (.*)", prose)
    slugs = {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}
    return slugs | set(re.findall(r"(?m)^::: (\S+)", prose))


@pytest.mark.parametrize("page", [page for page in PAGES if re.search("```(py|sh)", read(page))])
@pytest.mark.usefixtures("example_folder")
def test_the_examples_of_a_page_run_and_print_what_it_shows(page):
    pairs = zip_longest(read(page).splitlines(), run_page(ROOT / page).splitlines(), fillvalue="")
    assert [pair for pair in pairs if not same_line(*pair)] == [], "run `make outputs`"


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("rate  0.000884 m3/s", "rate 0.0008851 m3/s", True),
        ("rate 0.000884", "rate 0.00884", False),
        ("rate 8.8e-04", "rate 8.8e-03", False),
        ("x = 0.2 m", "x = 0.3 m", True),
        ("x = 0.2 m", "x = -0.2 m", False),
        ("1,000 m2", "990 m2", True),
        ("misfit 0", "misfit 3e-17", True),
        ("2 sources", "3 sources", False),
        ("sensor A100", "sensor A101", False),
        ("2024-06-01 13:55", "2024-06-01 14:00", True),
        ("2024-06-01 13:55", "2024-06-01 14:25", False),
        ("2024-06-01 13:55", "2024-06-02 13:55", False),
    ],
)
def test_printed_numbers_may_differ_only_a_little(shown, printed, same):
    assert same_line(shown, printed) == same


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
    listed = re.findall(r"(?m)^::: fastbilevel\.(\w+)", read("docs/reference.md"))
    assert sorted(listed) == sorted(fb.__all__)
