"""Which plume each reading belongs to, where the two files spell the names differently."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from datetime import UTC, datetime

PLUME_WORD = r"chi|adj|adjoint|plumes?|foot|footprints?|fp|srr|sensitivity|influence|spec\d{3}"
TRACER_WORD = rf"(?i:{PLUME_WORD}|c|conc|concentration|phi|psi|s|t|tracer|scalar)"
_BEFORE_NAME = re.compile(rf"(.*/)?({TRACER_WORD}[_.: -])*")
_AFTER_NAME = re.compile(rf"(/.*|([_.: -]{TRACER_WORD})+)$")


def plume_rows(plume_names: Sequence[str], reading_names: Sequence[str]) -> list[int | None]:
    """The plume of each reading, or None.

    Names match as they stand. Failing that, exactly one way must pair every reading with a plume
    of its own: as the same time or number, without words such as chi_, or with the same words
    around each reading's name.
    """
    exact = _rows(plume_names, reading_names)
    if None not in exact:
        return exact
    ways = [_rows(plume_names, reading_names, _meaning)]
    if not any(row is not None for row in exact):
        ways.append(_rows(plume_names, sensor_names(reading_names)))
        for before, after in set(_affixes(plume_names, reading_names[0])):
            ways.append(_rows(plume_names, [before + name + after for name in reading_names]))
    whole = {tuple(way) for way in ways if None not in way and len(set(way)) == len(way)}
    return list(whole.pop()) if len(whole) == 1 else exact


def _rows(
    plume_names: Sequence[str], reading_names: Sequence[str], key: Callable[[str], Hashable] = str
) -> list[int | None]:
    rows: dict[Hashable, int | None] = {}
    for row, name in enumerate(plume_names):
        rows[key(name)] = None if key(name) in rows else row
    return [rows.get(key(name)) for name in reading_names]


def _affixes(plume_names: Sequence[str], word: str) -> Iterator[tuple[str, str]]:
    """What stands around `word` where it is whole: in chi_A1 and chiA1, but not in BA1 or A12."""
    start = r"(?<![^\W_])" if word[:1].islower() else r"(?<![^\W_a-z])"
    whole = re.compile(rf"{start}(?<!\d\.){re.escape(word)}(?![^\W_]|\.\d)")
    for name in plume_names:
        if found := whole.search(name):
            yield name[: found.start()], name[found.end() :]


def _meaning(name: str) -> Hashable:
    if name.isascii() and name.isdigit():
        return name.lstrip("0")
    dated = re.fullmatch(r"(?:(.+?)[ _])??(\d{4}[-/]\d\d[-/]\d\d.*?)(?: UTC)?", name)
    try:
        time = datetime.fromisoformat(dated[2].replace("/", "-") if dated else name)
    except ValueError:
        return name
    return dated and dated[1], time if time.tzinfo else time.replace(tzinfo=UTC)


def sensor_names(fields: Sequence[str]) -> list[str]:
    """Names of fields or files, less shared folders and words: chi_A1 and chi_B1 give A1 and B1."""
    before = _BEFORE_NAME.match(_shared_start([name[:-1] for name in fields]))
    names = [name[before.end() if before else 0 :] for name in fields]
    after = _AFTER_NAME.search(_shared_start([name[:0:-1] for name in names])[::-1])
    return [name.removesuffix(after[0]) for name in names] if after else names


def _shared_start(names: Sequence[str]) -> str:
    first, last = min(names), max(names)
    return first[: next((k for k, a in enumerate(first) if a != last[k]), len(first))]
