"""The unit of a rate and of a total release, from the units of the readings and of the plumes."""

import functools
import re
from contextlib import suppress
from typing import NamedTuple

from fastbilevel.errors import warn
from fastbilevel.extras import MissingExtraError
from fastbilevel.units.parsing import (
    LENGTH,
    MASS,
    SUBSTANCE,
    TIME,
    Powers,
    kind,
    parse,
    quotient,
    rounded,
    size_in,
)

AIR_MOLAR_MASS = 28.97  # g/mol, dry
_MULTIPLE = re.compile(r"(?!1 )([1-9][\d.]*) [a-z]")  # as FLEXPART's loutaver leaves it: "3 s"


class TotalUnits(NamedTuple):
    """The total release in `label` is rate * (the cell's size in m**dimensions) * factor.

    `dimensions` is 2 for a rate per area, 3 for one per volume, and otherwise 0.
    """

    dimensions: int
    factor: float
    label: str | None


class _RateUnits(NamedTuple):
    """`amount` is what is released; it is empty for a volume of gas, or a count."""

    factor: float
    amount: Powers
    length: Powers
    time: Powers
    spread: int  # over this many dimensions of space


def rate_units(
    reading_units: str | None, plume_units: str | None, molar_mass: float | None = None
) -> tuple[float, str | None]:
    """`(factor, label)` such that the rate in `label` is factor * reading / plume.

    `molar_mass`, in g/mol, converts between a mass fraction and a mole fraction. The result is
    `(1.0, None)` where either unit is unstated, and also, with a warning, where they are not
    understood or give no rate: the rate is then in reading units over plume units.
    """
    if not (_is_stated(reading_units) and _is_stated(plume_units)):
        if multiple := _MULTIPLE.match(plume_units or ""):
            warn(
                f"the plumes are in {plume_units} and the readings state no unit, so the rate is "
                f"not divided by {multiple[1]}: give the readings' units (--reading-units)"
            )
        return 1.0, None
    readings = str(reading_units)
    plumes = str(plume_units)
    try:
        return _factor_and_label(readings, plumes, molar_mass)
    except (ValueError, MissingExtraError) as error:
        warn(
            f"the rate is left in reading units over plume units, ({readings})/({plumes}): {error}"
        )
        return 1.0, None


@functools.lru_cache  # reading the units takes as long as a search through an index
def total_units(
    reading_units: str | None, plume_units: str | None, molar_mass: float | None = None
) -> TotalUnits:
    """How a rate in the units of `rate_units` adds up over a cell. It never warns.

    Where those give no label, the plumes' units alone may still tell an area from a volume.
    """
    if not _is_stated(plume_units):
        return TotalUnits(0, 1.0, None)
    readings = str(reading_units)
    plumes = str(plume_units)
    with suppress(ValueError, MissingExtraError):
        if _is_stated(reading_units):
            rate = _rate_parts(readings, plumes)
            _change_of_basis(readings, plumes, rate, molar_mass)
            return _total_units_of(rate, known=not _is_mass_fraction(readings, rate))
    for usual in ("g/m3", "mol/m3", "1", "g/m2/s"):  # a concentration, a fraction, a deposition
        with suppress(ValueError, MissingExtraError):
            if (rate := _rate_parts(usual, plumes)).time and rate.amount:
                return _total_units_of(rate, known=False)
    return TotalUnits(0, 1.0, None)


def _is_stated(units: str | None) -> bool:
    return bool((units or "").strip())


@functools.lru_cache
def _factor_and_label(readings: str, plumes: str, molar_mass: float | None) -> tuple[float, str]:
    """`rate_units` for stated units, or a ValueError that says why they give no rate."""
    rate = _rate_parts(readings, plumes)
    factor = rounded(rate.factor * _change_of_basis(readings, plumes, rate, molar_mass))
    if _is_mass_fraction(readings, rate):
        return factor, f"kg/kg{_label(rate.time).removeprefix('1')}"
    return factor, _label(rate.amount, rate.length, rate.time)


def _rate_parts(readings: str, plumes: str) -> _RateUnits:
    """A rate is one amount per time, or released at once, at a point or spread over space."""
    factor, powers, _ = quotient(readings, plumes)
    amount = Powers()
    length = Powers()
    time = Powers()
    for symbol, power in powers.items():
        dimension, order = kind(symbol)
        if dimension == LENGTH:
            length[symbol] = power
        elif (dimension, order) == (TIME, 1):
            time[symbol] = power
        else:  # becquerels too, although they have the dimension of 1/s
            amount[symbol] = power
    counted = not amount and _length_power(parse(readings).powers) < 0 and not _basis(readings)
    own_power = 0 if amount or counted else 3  # otherwise a volume of gas is released
    spread = int(own_power - _length_power(length))
    single = list(amount.values()) in ([], [1]) and list(time.values()) in ([], [-1])
    if not (single and 0 <= spread <= 3 and (amount or time or length)):
        raise ValueError(
            f"these units give {_label(powers)}, which is no rate of release; convert the readings "
            "to the quantity that the plumes predict"
        )
    return _RateUnits(factor, amount, length, time, spread)


def _length_power(powers: Powers) -> int:
    """The power of length in a product of units: -3 for mg/L."""
    return sum(kind(s)[1] * power for s, power in powers.items() if kind(s)[0] == LENGTH)


def _basis(readings: str) -> str | None:
    """Whether the readings measure the gas by mass or by mole, if they say."""
    product = parse(readings)
    amounts = [kind(symbol)[0] for symbol, power in product.powers.items() if power > 0]
    if product.basis:
        return product.basis
    if MASS in amounts:
        return "mass"
    return "mole" if SUBSTANCE in amounts else None


def _is_mass_fraction(readings: str, rate: _RateUnits) -> bool:
    """Whether the source is given as a growth of the mass fraction, as FLEXPART can give it."""
    return not (rate.amount or rate.length) and _basis(readings) == "mass"


def _change_of_basis(
    readings: str, plumes: str, rate: _RateUnits, molar_mass: float | None
) -> float:
    """What takes readings that are a fraction to the kind of fraction that the plumes predict.

    Plumes that do not say predict a mass fraction from a mass, and a mole fraction from moles or
    from a volume of gas.
    """
    given = parse(readings).basis
    implied = given
    if any(kind(symbol)[0] == MASS for symbol in rate.amount):
        implied = "mass"
    elif rate.amount or rate.length:
        implied = "mole"
    wanted = parse(plumes).basis or implied
    if given is None and wanted == "mass" and not quotient(readings, "1").powers:
        raise ValueError(
            "the plumes predict a mass fraction, and the readings do not say which they are; "
            "write their units as kg/kg, or as ppb or mol/mol for a mole fraction"
        )
    if given in (None, wanted):
        return 1.0
    if molar_mass is None:
        raise ValueError(
            f"the readings are a {given} fraction and the plumes predict a {wanted} fraction; "
            "to convert them, give the plumes the gas's molar mass, as molar_mass (--molar-mass)"
        )
    return (molar_mass / AIR_MOLAR_MASS) ** (1 if wanted == "mass" else -1)


def _total_units_of(rate: _RateUnits, known: bool) -> TotalUnits:
    if rate.spread < 2:
        label = _label(rate.amount, rate.length, rate.time)
        return TotalUnits(0, 1.0, label if known else None)
    if not known:
        return TotalUnits(rate.spread, 1.0, None)
    factor = 1.0
    for symbol, power in rate.length.items():
        factor *= size_in(symbol, "m", kind(symbol)[1]) ** power
    volume = Powers(m=_length_power(rate.length) + rate.spread)
    return TotalUnits(rate.spread, rounded(factor), _label(rate.amount, volume, rate.time))


def _label(*parts: Powers) -> str:
    powers = {symbol: power for part in parts for symbol, power in part.items()}

    def written(symbol: str) -> str:
        return symbol if abs(powers[symbol]) == 1 else f"{symbol}{abs(powers[symbol])}"

    time_last = sorted(powers, key=lambda symbol: kind(symbol) == (TIME, 1))
    above = " ".join(written(symbol) for symbol in time_last if powers[symbol] > 0)
    return "/".join([above or "1", *(written(s) for s in time_last if powers[s] < 0)])
