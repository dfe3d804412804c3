"""From the units of a gas's readings to g/m3."""

import re
from dataclasses import dataclass

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.units import AIR_MOLAR_MASS, conversion, plain_spelling

_GAS_CONSTANT = 8.314462618  # J/mol/K
_MOLAR_MASSES = {
    "CH4 methane": 16.043,
    "CO2 carbondioxide": 44.009,
    "N2O nitrousoxide": 44.013,
    "NH3 ammonia": 17.031,
    "C2H6 ethane": 30.070,
    "C2H2 acetylene ethyne": 26.038,
    "C2H4 ethylene ethene": 28.054,
    "C3H8 propane": 44.097,
    "C3H6 propylene propene": 42.081,
    "C4H10 butane": 58.124,
    "C6H6 benzene": 78.114,
    "CO carbonmonoxide": 28.010,
    "H2 hydrogen": 2.016,
    "H2S hydrogensulfide hydrogensulphide": 34.08,
    "SO2 sulfurdioxide sulphurdioxide": 64.06,
    "SF6 sulfurhexafluoride sulphurhexafluoride": 146.05,
    "NO nitricoxide": 30.006,
    "NO2 nitrogendioxide": 46.005,
    "Cl2 chlorine": 70.90,
    "HCl hydrogenchloride": 36.46,
    "HF hydrogenfluoride": 20.006,
    "He helium": 4.0026,
}
# Mole fractions in clean air, which tell a unit that is not stated.
_AMBIENT = {"CH4": 1.9e-6, "CO2": 420e-6, "N2O": 335e-9}
NEAR_AMBIENT = 1.6  # a factor either way
_MOST_CLEAN_SPREAD = 0.15  # of their level: the most by which the low readings of clean air differ
_AIR_DENSITY = 40.0  # mol/m3, roughly


@dataclass(frozen=True)
class Gas:
    name: str
    molar_mass: float


@dataclass(frozen=True)
class ToMass:
    """A reading times `factor` is in g/m3, once multiplied by the air's mol/m3 if it `is_ratio`,
    and divided by the beam's length if it is summed `along_path`."""

    factor: float
    is_ratio: bool
    along_path: bool

    def ambient(self, gas: Gas | None) -> float | None:
        """About what clean air reads, for a gas that it holds."""
        if gas is None or gas.name not in _AMBIENT or self.along_path:
            return None
        level = _AMBIENT[gas.name] * gas.molar_mass / self.factor
        return level if self.is_ratio else level * _AIR_DENSITY

    def factors(self, lengths: Floats, pressure: Floats, temperature: Floats) -> Floats:
        """Of shape (period, sensor). Point sensors among beams are taken to give plain means."""
        air = pressure / (_GAS_CONSTANT * temperature) if self.is_ratio else np.ones(len(pressure))
        paths = np.where(self.along_path & (lengths > 0), lengths, 1.0)
        return self.factor * air[:, None] / paths


def known_gas(gas: str | float | None) -> Gas | None:
    """A gas by its formula, its name or its molar mass in g/mol."""
    if gas is None:
        return None
    text = re.sub(r"[\s_]", "", plain_spelling(str(gas))).casefold()
    for names, mass in _MOLAR_MASSES.items():
        if text in names.casefold().split():
            return Gas(names.split()[0], mass)
    if re.fullmatch(r"\d+\.?\d*", text) and float(text) >= 1:
        return Gas("", float(text))
    formulas = ", ".join(names.split()[0] for names in _MOLAR_MASSES)
    raise InputError(f"the gas {gas!r} is not known: give its molar mass in g/mol, or {formulas}")


def units_by_size(values: Floats, gas: Gas | None, is_net: bool) -> str:
    """The unit in which the low readings are those of clean air."""
    low = float(np.quantile(values, 0.1))
    if low == 0 and values.any():  # the zeros may be those of dead sensors
        low = steady_level(values[values != 0])
    if gas and gas.name in _AMBIENT and not is_net:
        for units, size in {"ppm": 1e-6, "ppb": 1e-9}.items():
            if 1 / NEAR_AMBIENT < low * size / _AMBIENT[gas.name] < NEAR_AMBIENT:
                return units
    raise InputError(
        f"the unit of the readings, about {low:.3g}, cannot be told: give units= "
        f"(--reading-units), such as ppm or mg/m3{'' if gas else ', or name the gas'}"
    )


def steady_level(values: Floats) -> float:
    """The level at which the low values gather, or 0 if they spread as a plume's do."""
    low, quarter = np.quantile(values, [0.05, 0.25])
    return float(low) if quarter - low < _MOST_CLEAN_SPREAD * low else 0.0


def to_mass(units: str, gas: Gas | None) -> ToMass:
    """How readings in `units` become g/m3."""
    text = re.sub(r"^(pp[mbt]v?)[-_]?m$", r"\1 m", plain_spelling(units))
    by_mass = re.fullmatch(r"\w?g ?(/ ?\w?g|\w?g\^?-1)", text) is not None
    for target in ("1", "m", "g/m3", "g/m2", "mol/m3"):
        try:
            factor = conversion(text, target)
        except ValueError:
            continue
        if by_mass:
            factor *= AIR_MOLAR_MASS
        elif not target.startswith("g"):
            if gas is None:
                raise InputError(
                    f"readings in {units} need the gas: give gas= (--gas), such as CH4"
                )
            factor *= gas.molar_mass
        return ToMass(factor, is_ratio=target in ("1", "m"), along_path=target in ("m", "g/m2"))
    raise InputError(
        f"the readings' unit {units!r} is no mixing ratio or mass per volume: give units= "
        "(--reading-units), such as ppm or mg/m3"
    )
