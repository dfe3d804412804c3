"""The options that settle how a plume file is read, and how messages spell them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastbilevel.errors import InputError
from fastbilevel.inputs.plumes import checked_molar_mass

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class PlumeOptions:
    """The keyword arguments of `open_plumes`, which describes them."""

    variable: Names = None
    axes: Names = None
    sensor_axis: str | int | None = None
    component_axis: str | int | None = None
    select: Mapping[Any, Any] | None = None
    sum: Names | int = None
    keep: Names | int = None
    time: Any = None
    up: str | None = None
    region: str | None = None
    units: str | None = None
    molar_mass: float | None = None

    def __post_init__(self) -> None:
        if self.select is not None and not isinstance(self.select, Mapping):
            raise InputError(f"select must map axes to labels, as in {{'z': 2}}: {self.select!r}")
        if self.molar_mass is not None:
            checked_molar_mass(self.molar_mass)
        for name in ("up", "region", "units"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {getattr(self, name)!r}")


def several(value: Any) -> list[Any]:
    """An option that takes none, one or many values, as a list."""
    if value is None:
        return []
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


def spelled(option: str, value: Any) -> str:
    """An option with its value, as Python and the command line write it."""
    if isinstance(value, dict):
        words = " ".join(f"{axis}={label}" for axis, label in value.items())
    else:
        words = ",".join(map(str, several(value)))
    words = f"'{words}'" if "*" in words or " " in words else words
    return f"{option}={value!r} (--{option.replace('_', '-')} {words})"
