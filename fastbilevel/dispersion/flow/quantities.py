"""Which fields of a flow give its velocity and its diffusivity."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.arrays.plume_options import PlumeOptions, spelled

# For each quantity, the name of its field or a constant.
Fields = Mapping[str, str | float]

MOLECULAR_DIFFUSIVITY = 1.5e-5  # m2/s, typical of a gas in air
_C_MU = 0.09
_LARGEST_VALUE = 1e8  # no real wind or diffusivity comes near; undeclared fill values exceed it
# Names of fields in OpenFOAM, CF, CGNS, Fluent's EnSight files and PALM, in order of preference.
NAMES = {
    "velocity": ("U", "velocity"),
    "u": ("u", "x_wind", "eastward_wind", "velocityx", "x_velocity"),
    "v": ("v", "y_wind", "northward_wind", "velocityy", "y_velocity"),
    "w": ("w", "upward_air_velocity", "velocityz", "z_velocity"),
    "diffusivity": ("diffusivity", "eddy_diffusivity", "atmosphere_heat_diffusivity", "kh"),
    "eddy_viscosity": (
        "eddy_viscosity",
        "nut",
        "atmosphere_momentum_diffusivity",
        "viscosityeddykinematic",
        "km",
    ),
    "k": ("k", "tke", "turbulentenergykinetic", "turb_kinetic_energy"),
    "epsilon": ("epsilon", "turbulentdissipation", "turb_diss_rate"),
    "omega": ("omega", "turbulentdissipationrate", "specific_diss_rate"),
}
_VELOCITIES = (("u", "v", "w"), ("velocity",))
_MIXINGS = (("diffusivity",), ("eddy_viscosity",), ("k", "epsilon"), ("k", "omega"))


@dataclass(frozen=True)
class FlowOptions:
    """The arguments of `TransportOperator` that say how the wind is read."""

    schmidt: float
    fields: Fields
    mesh: PlumeOptions

    def __post_init__(self) -> None:
        if not 0 < self.schmidt < np.inf:
            raise InputError(f"schmidt must be a positive number, not {self.schmidt}")
        if not isinstance(self.fields, Mapping) or not all(
            quantity in NAMES and isinstance(name, str | Real)
            for quantity, name in self.fields.items()
        ):
            raise InputError(
                f"fields must map some of {join_names(NAMES, 9)} to a field's name or a number, "
                f"not {self.fields!r}"
            )


def choose_fields(
    stored: Collection[str],
    named: Fields,
    *,
    vectors: bool,
    aliases: Mapping[str, str] | None = None,
) -> dict[str, str | float]:
    """The quantities to read. `vectors` says whether one field may hold the whole velocity."""
    if absent := [name for name in named.values() if isinstance(name, str) and name not in stored]:
        raise InputError(
            f"the wind has no field {join_names(absent)}: it has {_names_text(stored)}"
        )
    spellings = {**(aliases or {}), **{name.lower(): name for name in stored}}
    spellings |= {name: name for name in stored}
    found: dict[str, str | float] = {}
    for quantity, names in NAMES.items():
        if usual := [spellings[name] for name in names if name in spellings]:
            found[quantity] = usual[0]
    found |= named

    def first_whole(ways: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
        """Of the ways that use the most named fields, the first that lacks nothing."""
        uses = [len(named.keys() & way) for way in ways]
        ways = tuple(way for way, used in zip(ways, uses, strict=True) if used == max(uses))
        return next((way for way in ways if found.keys() >= set(way)), ways[0])

    velocity = first_whole(_VELOCITIES if vectors else _VELOCITIES[:1])
    mixing = first_whole(_MIXINGS)
    if unused := named.keys() - {*velocity, *mixing}:
        raise InputError(
            f"fields names {join_names(sorted(unused))}, which this wind cannot use beside "
            f"{join_names((*velocity, *mixing))}"
        )
    missing = [quantity for quantity in (*velocity, *mixing) if quantity not in found]
    if missing:
        first = "velocity" if vectors and "u" in missing else missing[0]
        words = {"diffusivity": "diffusivity or eddy_viscosity (nut), or k with epsilon or omega"}
        if first == "velocity":
            missing = ["a velocity (U)", *(q for q in missing if q not in velocity)]
        example = spelled("fields", {first: "NAME"})
        raise InputError(
            f"the wind lacks {join_names(words.get(q, q) for q in missing)} (it has "
            f"{_names_text(stored)}): name a field or a number, as in {example}"
        )
    if mixing[0] not in named and (name := found[mixing[0]]) in ("kh", "km"):
        warn(
            f"the gas is mixed by {name}, which in a large-eddy simulation holds only the eddies "
            "below the cell size, so plumes in its mean wind are too narrow: give the whole "
            f"diffusivity, or accept this one with {spelled('fields', {mixing[0]: name})}"
        )
    return {quantity: found[quantity] for quantity in (*velocity, *mixing)}


def read_fields(
    chosen: Fields, read: Callable[[str], Floats], shape: tuple[int, ...]
) -> dict[str, Floats]:
    """Each quantity in the grid's `shape`. A velocity is split into u, v and w."""
    values: dict[str, Floats] = {}
    for quantity, name in chosen.items():
        field = read(name) if isinstance(name, str) else np.full(shape, float(name))
        if quantity == "k" and field.shape == (*shape, 6):  # the stresses, as VTK orders them
            field = field[..., :3].sum(axis=-1) / 2
        if field.shape != ((*shape, 3) if quantity == "velocity" else shape):
            count = "three numbers" if quantity == "velocity" else "one number"
            raise InputError(f"the wind's {name} must hold {count} per cell to be its {quantity}")
        # Omega has no bound at a wall.
        if np.any(np.abs(field) > (np.finfo(float).max if quantity == "omega" else _LARGEST_VALUE)):
            raise InputError(
                f"the wind's {name} reaches {np.nanmax(np.abs(field)):.3g}: "
                "mark solid cells with NaN"
            )
        if quantity == "velocity":
            values |= dict(zip("uvw", np.moveaxis(field, -1, 0), strict=True))
        elif quantity not in ("u", "v", "w") and np.any(field < 0):
            raise InputError(f"the wind's {name} is negative in places: clip it at 0")
        else:
            values[quantity] = field
    return values


def diffusivity_of(values: Mapping[str, Floats], schmidt: float) -> Floats:
    """The diffusivity, above 0 in every cell."""
    if "diffusivity" in values:
        return np.where(values["diffusivity"] > 0, values["diffusivity"], MOLECULAR_DIFFUSIVITY)
    if (viscosity := values.get("eddy_viscosity")) is None:
        k = values["k"]
        if "epsilon" in values:
            above = _C_MU * k**2
            below = values["epsilon"]
        else:
            above = k
            below = values["omega"]
        viscosity = np.divide(above, below, out=np.zeros_like(k), where=below > 0)
    if not viscosity.any():
        warn("the eddy viscosity is 0 everywhere, so only molecules mix the gas: is it solved?")
    return viscosity / schmidt + MOLECULAR_DIFFUSIVITY


def _names_text(stored: Collection[str]) -> str:
    return join_names(sorted(stored), 20) or "nothing"
