"""Which gas a heading names."""

import re
from collections.abc import Iterable, Sequence

from fastbilevel.io.tables.headings.labels import Label, words

_NAMES = """
    ch4 methane 12ch4, 13ch4, co2 12co2, 13co2, n2o, nh3 ammonia, c2h6 ethane, c2h4 ethylene,
    c2h2 acetylene, c3h8 propane, c3h6 propylene, c4h10 butane, c6h6 benzene, h2s, so2, sf6, no2,
    nox, hcl, cl2, hcho h2co formaldehyde, voc tvoc, h2o, co, no,
    h2 hydrogen, o2, o3 ozone, hf, he helium"""
_FORMULAS = {name: group.split()[0] for group in _NAMES.split(",") for name in group.split()}
_QUANTITY = re.compile(
    r"conc(entrations?)?|values?|readings?|results?|level|mixing|ratio|mole|fraction|density"
)
# How a gas was measured, as against where.
_MANNER = re.compile(
    r"dry|wet|raw|cal(ibrated)?|corr(ected)?|sync|avg|mean|average|hp|hr|\d+(s|min)|net|excess"
    r"|enhancement"
)


def formula(name: object) -> str | None:
    """The formula, in lower case, of a gas that is known here."""
    return _FORMULAS.get("".join(words(str(name))))


def gases_in(
    labels: Sequence[Label], columns: Iterable[int], known: bool = False
) -> dict[int, str]:
    """The gas that each heading names, if it does.

    CH4 beside CH3 is a channel. NO or H2 may be a post, unless the table is `known` to be an
    analyser's, or names another gas.
    """
    parts = {k: _parts(labels[k]) for k in columns}
    named = {k: word for k, own in parts.items() if (word := _gas_word(own))}
    if not named:
        return {}
    posts = {_shape(word) for own in parts.values() for word in own if word not in _FORMULAS}
    named = {k: word for k, word in named.items() if _shape(word) not in posts}
    known = known or any(len(word) > 2 for word in named.values())
    return {k: _FORMULAS[word] for k, word in named.items()} if known else {}


def place_words(item: Label) -> list[str]:
    """What a heading says besides the gas and how it was measured: "a1" in CH4_dry_A1."""
    gas = _gas_word(_parts(item))
    return [
        word
        for word in _parts(item)
        if not (word == gas or _QUANTITY.fullmatch(word) or _MANNER.fullmatch(word))
    ]


def is_dry(item: Label) -> bool:
    return "dry" in _parts(item)


def _gas_word(parts: list[str]) -> str | None:
    """The longest, as CH4_NO is methane at the post NO."""
    return max((word for word in parts if word in _FORMULAS), key=len, default=None)


def _parts(item: Label) -> list[str]:
    return words(item.name.replace("]d", "] dry")) if "]d" in item.name else item.words


def _shape(word: str) -> str:
    return re.sub(r"\d+", "0", word)
