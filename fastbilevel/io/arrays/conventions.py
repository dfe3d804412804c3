"""What the names and attributes in a file say about its axes and variables."""

import re

import numpy as np

from fastbilevel.inputs.grid import Coordinate, is_longitude, role_by_name
from fastbilevel.io.arrays.variables import ORDER_KEY, Variable
from fastbilevel.units import quantity_of

_SENSOR = r"sensor|receptor|receiver|detector|station|site|probe|monitor|sampler|instrument"
_SENSOR_AXIS = re.compile(
    rf"(n|n_|num|num_)?({_SENSOR}|obs|observation|measurement|release|pointspec)s?"
    r"(_?(ids?|names?|index|number))?"
)
_SENSOR_NAMES = re.compile(rf"({_SENSOR})s?(_?(ids?|names?|labels?))?|names?")
_SENSOR_PLACE = re.compile(rf"(?:{_SENSOR}|release|obs)s?_?(\w+)|(\w+?)_(?:{_SENSOR})s?")
_SENSOR_POSITIONS = re.compile(
    rf"(({_SENSOR})s?_)?positions?|({_SENSOR})s?_(xyz|locations?|coords)"
)
_CELL_CENTRES = re.compile(
    r"((mesh|grid)/)?(cell_?)?(cent(er|re|roid)s|points|coords|coordinates|xyz)"
)
_TIME_AXIS = re.compile(r"t|times?|dates?|datetime|(\w+_)?time(_?steps?|_\w+)?|tstep|hours?")
_CELL_AXIS = re.compile(r"n?[ij]|(n|n_|num_)?(cell|node|element|row|col)s?")
_LEVEL_AXIS = re.compile(
    r"n?k|n?([pz]_?|model_)?lev(el)?s?|n?layers?|lay|sigma|eta|pressure|isobaric\w*"
)
_CENTRES = r"([cts]|_c|_cent(er|re)s?|_coords?|_k?m|_?grid)?"
_NAME_ROLES = {
    "x": rf"n?x{_CENTRES}|n?lons?|long|xlong|rlon|west_east|east|cc?x",
    "y": rf"n?y{_CENTRES}|n?lats?|xlat|rlat|south_north|north|cc?y",
    "z": rf"n?z{_CENTRES}|z[uw]_3d|alt|heights|bottom_top|up|depth|cc?z",
}
_ALSO_SENSORS = ("east", "north", "up")
_STANDARD_ROLES = {
    "x": r"(grid_)?longitude|projection_x_coordinate",
    "y": r"(grid_)?latitude|projection_y_coordinate",
    "z": r"height|altitude|depth|height_above_\w+",
}
_GROWS_DOWN = re.compile("depth|sigma|(?<!ln_)pressure")
_GROWS_UP = re.compile("height|altitude|elevation|ln_pressure")


def is_sensor_axis(name: str) -> bool:
    return bool(_SENSOR_AXIS.fullmatch(name.lower()))


def names_sensors(name: str) -> bool:
    """Whether a variable of this name would hold the sensors' names."""
    return bool(_SENSOR_NAMES.fullmatch(name.lower()))


def holds_positions(name: str) -> bool:
    """Whether a variable of this name would hold a row of x, y and z for each sensor."""
    return bool(_SENSOR_POSITIONS.fullmatch(name.lower()))


def holds_centres(name: str) -> bool:
    """Whether a variable of this name would hold a row of x, y and z for each cell."""
    return bool(_CELL_CENTRES.fullmatch(name.lower()))


def sensor_place_role(name: str) -> str | None:
    """The role that a name such as sensor_x or release_lon implies."""
    match = _SENSOR_PLACE.fullmatch(name.lower())
    return role_of_name(match[1] or match[2]) if match else None


def is_time(name: str, variable: Variable | None) -> bool:
    if variable is not None and (
        variable.data.dtype.kind in "Mm"
        or variable.text("dtype").startswith("timedelta")  # as xarray writes it
        or " since " in variable.text("units")
        or variable.text("axis").upper() == "T"
    ):
        return True
    return bool(_TIME_AXIS.fullmatch(name.lower()))


def is_length(variable: Variable) -> bool:
    return variable.numeric and _quantity(variable) == "length"


def is_level(name: str) -> bool:
    """Whether an axis of this name is vertical, though it may count up or down."""
    return bool(_LEVEL_AXIS.fullmatch(name.lower()))


def is_spatial_axis(name: str) -> bool:
    return bool(role_of_name(name) or is_level(name) or _CELL_AXIS.fullmatch(name.lower()))


def role_of_name(name: str) -> str | None:
    return role_by_name(name) or _matching(_NAME_ROLES, name.lower())


def role_within(name: str, axis: str) -> tuple[str, str] | None:
    """The rest and the role of a name such as index_lons or cell_x.

    wind_x is no place, so x, y and z count only beside the name of their axis or a word for cells.
    """
    words = name.lower().split("_")
    for word, rest in ((words[-1], "_".join(words[:-1])), (words[0], "_".join(words[1:]))):
        angle = re.fullmatch(r"(lon|lat)(gitude|itude)?s?", word)
        role = role_of_name(angle[1] if angle else word)
        if role and (angle or rest in (axis.lower(), "grid") or _CELL_AXIS.fullmatch(rest)):
            return rest, role
    return None


def is_saved(variable: Variable) -> bool:
    """Whether we wrote this coordinate, so that its attributes say all and nothing is guessed."""
    return ORDER_KEY in variable.attrs


def evident_role(name: str, variable: Variable) -> str | None:
    """The role of a variable that is plainly a position, even if no attribute makes it one."""
    if is_saved(variable):
        return variable.text("axis").lower() or None
    if not variable.numeric or (name.lower() in _ALSO_SENSORS and len(variable.shape) > 1):
        return None
    if variable.text("axis").lower() in ("x", "y", "z"):
        return variable.text("axis").lower()
    if compass := re.fullmatch(r"degrees?[_ ]?(e|east|n|north)", variable.text("units").lower()):
        return "x" if compass[1][0] == "e" else "y"
    return _matching(_STANDARD_ROLES, variable.text("standard_name")) or role_of_name(name)


def role_of(name: str, coordinate: Variable) -> str | None:
    """Whether a coordinate is "x", "y" or "z". Pressure is "z" here, but not in a mere field."""
    if is_saved(coordinate):
        return evident_role(name, coordinate)
    vertical = coordinate.text("positive") or _quantity(coordinate) == "pressure"
    vertical = vertical or (is_level(name) and is_length(coordinate))
    return evident_role(name, coordinate) or ("z" if vertical and coordinate.numeric else None)


def holds_longitudes(name: str, v: Variable) -> bool:
    return is_longitude(name, Coordinate(np.empty(0), role_of(name, v), v.text("units")))


def points_down(name: str, variable: Variable) -> bool | None:
    """Whether a vertical coordinate grows towards the ground; None if nothing says."""
    if _quantity(variable) == "pressure" and not is_saved(variable):  # whatever else it says
        return True
    if variable.text("positive"):
        return variable.text("positive").lower() == "down"
    words = f"{name} {variable.text('standard_name')}".lower()
    if _quantity(variable) == "pressure" or _GROWS_DOWN.search(words):
        return True
    words += f" {variable.text('long_name')}".lower()
    return False if is_length(variable) or role_of_name(name) or _GROWS_UP.search(words) else None


def _quantity(variable: Variable) -> str | None:
    return quantity_of(re.sub(r"^[\d.]+(e[-+]?\d+)? ", "", variable.text("units")))  # "100 m"


def _matching(patterns: dict[str, str], text: str) -> str | None:
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, text)), None)
