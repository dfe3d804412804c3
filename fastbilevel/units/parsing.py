"""Products of units, such as "kg m-2 s-1", as a scale and powers."""

import functools
import math
import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

from fastbilevel.extras import MissingExtraError, broken_library, require

Powers = Counter[str]

MASS = "[mass]"
SUBSTANCE = "[substance]"
LENGTH = "[length]"
TIME = "[time]"
_DIMENSIONS = (MASS, SUBSTANCE, LENGTH, TIME, "[odour]", "[colony]")
# Kept from pint, which lacks most of these and reads "ppt" as a picopint. For a gas, parts are by
# volume, and so by mole, unless they say otherwise.
_PARTS = {"ppm": 1e-6, "ppb": 1e-9, "ppt": 1e-12, "ppq": 1e-15}
_FRACTIONS: dict[str, tuple[float, str | None]] = {
    name + mark: (size, basis)
    for name, size in _PARTS.items()
    for mark, basis in {"": "mole", "v": "mole", "w": "mass"}.items()
}
_FRACTIONS |= {"%": (1e-2, "mole"), "percent": (1e-2, "mole"), "dimensionless": (1.0, None)}
_BASES = {MASS: "mass", SUBSTANCE: "mole", LENGTH: "mole"}
# Known without pint, which is optional and slow to load: dimension, and size in g, mol, m or s.
_PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_USUAL = {
    prefix + symbol: (dimension, size)
    for symbol, dimension in {"g": MASS, "mol": SUBSTANCE}.items()
    for prefix, size in _PREFIXES.items()
}
_USUAL |= {"m": (LENGTH, 1.0), "km": (LENGTH, 1e3), "cm": (LENGTH, 1e-2), "mm": (LENGTH, 1e-3)}
_USUAL |= {"s": (TIME, 1.0), "min": (TIME, 60.0), "h": (TIME, 3600.0)}
_NUMBER = r"(?:\d+\.?\d*|(?<![\w)%])\.\d+)(?:[eE][+-]?\d+)?"  # a point after a unit multiplies
_TOKEN = re.compile(
    rf"(?P<atom>{_NUMBER}|[^\W\d]+|[%)])(?:\^?(?P<power>[+-]?\d\d?)(?!\d))?"
    r"|(?P<mark>[/(])|[\s*.·⋅]|(?<=[^\W\d])-(?=[^\W\d])"
)
_LONGEST = 100


class Product(NamedTuple):
    """`basis` is "mass" or "mole" where a factor is a fraction of that kind, as kg/kg or ppm is."""

    scale: float
    powers: Powers
    basis: str | None = None


def conversion(source: str, target: str) -> float:
    """The factor that takes a value in `source` units to `target` units, or ValueError."""
    factor, powers, _ = quotient(source, target)
    if any(powers.values()):
        raise ValueError("they measure different things")
    if {parse(source).basis, parse(target).basis} == {"mass", "mole"}:
        raise ValueError("they measure different things: a mass fraction and a mole fraction")
    return factor


def same_units(one: str | None, other: str | None) -> bool:
    """Whether two spellings, such as "s m-3" and "s/m3", mean one unit."""
    if one == other or not (one and other):
        return one == other
    try:
        return conversion(one, other) == 1 and parse(one).basis == parse(other).basis
    except (ValueError, MissingExtraError):
        return False


def plain_spelling(units: str) -> str:
    """`units` without typography: "µg/m³" becomes "ug/m3"."""
    text = unicodedata.normalize("NFKC", units).strip()
    return text.replace("\N{GREEK SMALL LETTER MU}", "u").replace("\N{MINUS SIGN}", "-")


@functools.lru_cache
def quotient(above: str, below: str) -> Product:
    """One unit over another, with one symbol for each dimension; or ValueError."""
    try:
        first = parse(above)
        second = parse(below)
        powers = first.powers.copy()
        powers.subtract(second.powers)
        factor, powers = _one_symbol_a_kind(powers)
    except ArithmeticError as error:
        raise ValueError("a power or a factor is out of range") from error
    return Product(rounded(factor * first.scale / second.scale), powers)


def rounded(factor: float) -> float:
    return float(f"{factor:.15g}")  # 1000, not 999.9999999999999


@functools.lru_cache
def parse(units: str) -> Product:
    """A UDUNITS product such as "kg m-2 s-1" or "ppm/(umol/m2/s)".

    pint reads "m-2" as a subtraction and evaluates whatever arithmetic it is given, so it is
    only asked about single symbols.
    """
    text = plain_spelling(units).strip("[]").replace("**", "^")
    text = re.sub("(?i) per ", "/", text)
    text = re.sub(r"\^[({]([+-]?\d+)[)}]", r"^\1", "1" if text == "-" else text)
    tokens = list(_TOKEN.finditer(text[:_LONGEST]))
    outer: list[tuple[float, Powers, int]] = []
    scale = 1.0
    powers = Powers()
    sign = 1
    basis = None
    previous = ("", 0)
    for token in tokens:
        atom = token["atom"]
        if token["mark"] == "/":
            sign = -1
        elif token["mark"] == "(":
            outer.append((scale, powers, sign))
            scale = 1.0
            powers = Powers()
            sign = 1
            previous = ("", 0)
        elif atom:
            if atom == ")" and outer:
                factor = Product(scale, powers)
                scale, powers, sign = outer.pop()
            else:
                factor = _atom(atom)
            power = sign * int(token["power"] or 1)
            scale *= factor.scale**power
            powers.update({symbol: n * power for symbol, n in factor.powers.items()})
            dimension, order = kind(*factor.powers) if len(factor.powers) == 1 else ("", 0)
            like_over_like = previous == (dimension, -order * power)
            basis = basis or factor.basis or (_BASES.get(dimension) if like_over_like else None)
            sign = 1
            previous = (dimension, order * power)
    whole = "".join(token[0] for token in tokens) == text
    if not whole or outer or sign < 0 or not 0 < scale < math.inf:
        raise ValueError(f"{units!r} is not a product of units")
    return Product(scale, powers, basis)


def kind(symbol: str) -> tuple[str, int]:
    """The dimension of a unit and its power: a litre is ("[length]", 3)."""
    if symbol in _USUAL:
        return _USUAL[symbol][0], 1
    dimension, order = next(iter(_registry().Unit(symbol).dimensionality.items()))
    return dimension, order


def size_in(symbol: str, target: str, times: int = 1) -> float:
    """One `symbol` in units of `target` to the power `times`."""
    if symbol in _USUAL and target in _USUAL:
        return _USUAL[symbol][1] / _USUAL[target][1]
    return float(_registry().Quantity(1.0, symbol).m_as(_registry().Unit(target) ** times))


def _atom(text: str) -> Product:
    if text[0] in ".0123456789":
        return Product(float(text), Powers())
    if text.lower() in _FRACTIONS:
        size, basis = _FRACTIONS[text.lower()]
        return Product(size, Powers(), basis)
    if text in _USUAL:
        return Product(1.0, Powers({text: 1}))
    registry = _registry()
    text = _as_pint_spells(text)
    known = registry.parse_unit_name(text)
    dimensions = list(registry.Unit(text).dimensionality) if known else []
    # Any other kind is a misreading, such as siemens for the sulphur in "ug S/m3".
    if len(dimensions) != 1 or dimensions[0] not in _DIMENSIONS:
        raise ValueError(f"{text!r} is not a known unit of amount, length or time")
    return Product(1.0, Powers({plain_spelling(registry.get_symbol(text)): 1}))


def _as_pint_spells(unit: str) -> str:
    """In UDUNITS a name, such as Meters, may have any case. A symbol, such as Mg, may not."""
    registry = _registry()
    name = re.sub("^international_|^us_(?=survey_)", "", unit.lower()).replace("feet", "foot")
    if len(name) < 3 or not registry.parse_unit_name(name):
        return unit
    is_symbol = plain_spelling(registry.get_symbol(name)).lower() == name
    has_own_meaning = len(name) == 3 and registry.parse_unit_name(unit)
    return unit if is_symbol or has_own_meaning else name


def _one_symbol_a_kind(powers: Powers) -> tuple[float, Powers]:
    """Convert units of one kind, such as cm, m and litres, to one of them."""
    factor = 1.0
    merged = Powers()
    kept: dict[tuple[str, bool], tuple[str, int]] = {}
    kinds = {symbol: kind(symbol) for symbol, power in powers.items() if power}
    for symbol in sorted(kinds, key=lambda symbol: (abs(kinds[symbol][1]), symbol != "m")):
        dimension, order = kinds[symbol]
        # The sign keeps becquerels apart from seconds.
        target, target_order = kept.setdefault((dimension, order > 0), (symbol, order))
        times = int(order // target_order)
        if order % target_order:
            target = symbol
            times = 1
        if target != symbol:
            factor *= size_in(symbol, target, times) ** powers[symbol]
        merged[target] += times * powers[symbol]
    return factor, Powers({symbol: power for symbol, power in merged.items() if power})


@functools.cache
def _registry() -> Any:
    pint = require("pint", "io")
    try:
        registry = pint.UnitRegistry()
    except Exception as error:  # it loads its parser only now
        raise broken_library("pint", error) from error
    registry.define("odour_unit = [odour] = ou = OU = ouE = OUE")
    registry.define("colony_forming_unit = [colony] = CFU = cfu")
    return registry
