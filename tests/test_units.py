import sys

import pytest

from fastbilevel import InputWarning, units
from fastbilevel.units import (
    conversion,
    parsing,
    quantity_of,
    rate_labels,
    rate_units,
    to_si,
    total_units,
)


@pytest.mark.parametrize(
    ("readings", "plumes", "factor", "label"),
    [
        ("mg/m3", "s m-3", 1, "mg/s"),
        ("mg m**-3", "s.m^-3", 1, "mg/s"),
        ("milligrams per m3", "[s/m^(3)]", 1, "mg/s"),
        ("kg m⁻³", "s·m⁻³", 1, "kg/s"),
        ("µg/m³", "s/cm^3", 1e-6, "ug/s"),
        ("ug/L", "s m-3", 1e3, "ug/s"),
        ("g/m3", "h/m3", 1, "g/h"),
        ("g/m3", "s/m2", 1, "g/m/s"),
        ("Bq/m3", "s/m3", 1, "Bq/s"),
        ("ou/m3", "s/m3", 1, "ou/s"),
        ("ppm", "s/m3", 1e-6, "m3/s"),
        ("PPBV", "s/m3", 1e-9, "m3/s"),
        ("ppt", "s/m3", 1e-12, "m3/s"),
        ("ppm-m", "s/m2", 1e-6, "m3/s"),  # an open path
        ("10^-3 g/m3", "s/m3", 1e-3, "g/s"),
        ("%", "s/m3", 1e-2, "m3/s"),
        ("1e-9", "s/m3", 1e-9, "m3/s"),
        ("umol/mol", "s/m3", 1e-6, "m3/s"),
        ("1", "s m-3", 1, "m3/s"),
        ("ppb", "ppm (umol-1 m2 s)", 1e-3, "umol/m2/s"),  # STILT
        ("ppb", "(mol/mol)/(mol/m2/s)", 1e-9, "mol/m2/s"),  # NAME
        ("mg/kg", "s m3 kg-1", 1, "mg/m3/s"),  # FLEXPART
        ("ppmw", "s m3 kg-1", 1e-6, "kg/m3/s"),
        ("kg/m3", "3 s", 1 / 3, "kg/m3/s"),
        ("kg/m2/s", "m", 1, "kg/m3/s"),
        ("g/m3", "s kg m-3", 1e-3, "kg/kg/s"),
        ("ppb", "ppm/(g/s)", 1e-3, "g/s"),
        ("ug/m3", "(ug/m3)/(g/s)", 1, "g/s"),
        ("ppb", "m2 s mol-1", 1e-9, "mol/m2/s"),
        ("g/m3", "m-3", 1, "g"),  # a puff
        ("cm-3", "s/m3", 1e6, "1/s"),  # particles
        (".001 kg/m3", "s/m3", 1e-3, "kg/s"),
        ("kg/(.5 m3)", "s.m-3", 2, "kg/s"),
    ],
)
def test_rate_units(readings, plumes, factor, label):
    assert rate_units(readings, plumes) == (pytest.approx(factor, rel=1e-14, abs=0), label)


@pytest.mark.parametrize("pair", [(None, "s/m3"), ("ppm", None), (" ", "s/m3")])
def test_unstated(pair):
    assert rate_units(*pair) == (1.0, None)


@pytest.mark.parametrize(
    "text",
    [
        "counts per scan",
        "ug S/m3",
        "mg/Nm3",
        "degC",
        "(mg",
        "mg)",
        "mg/",
        "0",
        "9**9**9",
        "1e99^99",
    ],
)
def test_unknown_units_warn(text):
    with pytest.warns(InputWarning, match="reading units over plume units"):
        assert rate_units(text, "s/m3") == (1.0, None)


def test_without_pint(monkeypatch):
    parsing._registry.cache_clear()
    parsing.quotient.cache_clear()
    parsing.parse.cache_clear()
    rate_labels._factor_and_label.cache_clear()
    rate_labels.total_units.cache_clear()
    monkeypatch.setitem(sys.modules, "pint", None)
    with pytest.warns(InputWarning, match="'io' extra"):
        assert rate_units("mg/L", "s/m3") == (1.0, None)
    assert rate_units("mg/m3", "s/m3") == (1.0, "mg/s")
    assert rate_units("m3/m3", "s m-3") == (1.0, "m3/s")
    assert conversion("ppm", "ppb") == 1000
    assert conversion("nmol mol-1", "ppm") == conversion("µg/m³", "mg/m3") == 1e-3
    assert total_units("ppb", "ppm (umol-1 m2 s)") == (2, 1, "umol/s")


def test_the_usual_symbols_are_as_pint_has_them():
    registry = parsing._registry()
    bases = {"[mass]": "g", "[substance]": "mol", "[length]": "m", "[time]": "s"}
    for symbol, (dimension, size) in parsing._USUAL.items():
        assert registry.Quantity(1, symbol).m_as(bases[dimension]) == pytest.approx(size, abs=0)
        assert dict(registry.Unit(symbol).dimensionality) == {dimension: 1}
        assert units.plain_spelling(registry.get_symbol(symbol)) == symbol


def test_conversion():
    assert conversion("mg/L", "ug m-3") == 1e6
    with pytest.raises(ValueError, match="different things"):
        conversion("ppm", "mg/m3")


@pytest.mark.parametrize("mole", ["ppm", "ppbv", "%", "mol/mol", "nmol mol-1", "m3/m3", "uL/L"])
@pytest.mark.parametrize("mass", ["kg/kg", "ug g-1", "ppmw", "mg/kg"])
def test_mass_and_mole_fractions_differ(mole, mass):
    with pytest.raises(ValueError, match="a mass fraction and a mole fraction"):
        conversion(mole, mass)
    ratio = 16.04 / 28.97
    for readings, plumes, factor, label in [
        (mole, "s m3 kg-1", conversion(mole, "1") * ratio, "kg/m3/s"),
        (mole, f"({mass})/(g/s)", conversion(mole, "1") / conversion(mass, "1") * ratio, "g/s"),
        (mass, "(mol/mol)/(mol/m2/s)", conversion(mass, "1") / ratio, "mol/m2/s"),
        (mass, "s/m3", conversion(mass, "1") / ratio, "m3/s"),
    ]:
        found, found_label = rate_units(readings, plumes, 16.04)
        assert found * conversion(found_label, label) == pytest.approx(factor, rel=1e-13, abs=0)
        with pytest.warns(InputWarning, match="molar mass"):
            assert rate_units(readings, plumes) == (1.0, None)


def test_ppmm_is_not_guessed():  # by mass to some, and ppm times metres to a beam's owner
    with pytest.warns(InputWarning, match="not a known unit"):
        assert rate_units("ppmm", "s m3 kg-1") == (1.0, None)


def test_a_bare_number_is_not_taken_for_a_mass_fraction():
    with pytest.warns(InputWarning, match="do not say which"):
        assert rate_units("1e-9", "s m3 kg-1", 16.04) == (1.0, None)


@pytest.mark.parametrize(
    "pair",
    [
        ("ug/m3", "s m3 kg-1"),
        ("ug/m3", "(mol/mol)/(mol/m2/s)"),
        ("kg/m2/s", "s"),
        ("g/m3", "g/m3"),
        ("g/m3", "m/s"),
        ("g", "s/m3"),
    ],
)
def test_units_that_give_no_rate_warn(pair):
    with pytest.warns(InputWarning, match="no rate"):
        assert rate_units(*pair) == (1.0, None)


@pytest.mark.parametrize(
    ("readings", "plumes", "total"),
    [
        ("mg/m3", "s m-3", (0, 1, "mg/s")),
        ("ppm", "s m-3", (0, 1, "m3/s")),
        ("m-3", "s m-3", (0, 1, "1/s")),
        ("kg/m3", "s", (3, 1, "kg/s")),
        ("Bq/m3", "s/m", (2, 1, "Bq/s")),
        ("ug/L", "s", (3, 1e3, "ug/s")),
        ("ppb", "ppb/(kg/km2/h)", (2, 1e-6, "kg/h")),
        ("ppm", "s/m", (2, 1, "m3/s")),
        ("ppm", "s", (3, 1, "m3/s")),
        ("kg/m3", "s kg m-3", (3, 1, None)),  # would need the air's density
        ("ppb", "s m3 kg-1", (3, 1, None)),  # would need the molar mass
        (None, "s", (3, 1, None)),
        (None, "m", (3, 1, None)),
        (None, "s m3 kg-1", (3, 1, None)),
        (None, "(mol/mol)/(mol/m2/s)", (2, 1, None)),
        (None, "s m-3", (0, 1, None)),
        (None, "furlongs a blink", (0, 1, None)),
        ("ppm", None, (0, 1, None)),
    ],
)
def test_total_units(readings, plumes, total):
    assert total_units(readings, plumes) == total


@pytest.mark.parametrize(
    ("quantity", "spellings"),
    [
        ("length", {"cm": "cm", "Meters": "m", "feet": "ft", "m agl": "m", "miles": "mile"}),
        ("speed", {"m s-1": "m/s", "ms⁻¹": "m/s", "km/hr": "km/h", "kt": "knot", "MPH": "mph"}),
        ("speed", {"meters per second": "m/s", "cm s^-1": "cm/s", "ft/min": "ft/min"}),
        ("pressure", {"hectopascal": "hPa", "mbars": "mbar", "atm": "atm", "Torr": "torr"}),
        ("pressure", {"inHg": "inHg", "psi": "psi", "kPa": "kPa", "Pascal": "Pa"}),
        ("temperature", {"°C": "degC", "℃": "degC", "deg_C": "degC", "F": "degF", "K": "K"}),
    ],
)
def test_measures_are_as_pint_has_them(quantity, spellings):
    for spelling, symbol in spellings.items():
        scale, offset = to_si(spelling, quantity)
        expected = parsing._registry().Quantity(7.0, symbol).to_base_units().magnitude
        assert (7 * scale + offset, quantity_of(spelling)) == (pytest.approx(expected), quantity)
    with pytest.raises(ValueError, match=f"unit of {quantity}"):
        to_si("ppm", quantity)
