"""Which fields of a file are plumes, and which sensor each belongs to."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Collection

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.matching import PLUME_WORD, TRACER_WORD
from fastbilevel.io.arrays.plume_options import Names, several, spelled

MOST_SENSORS = 100_000

# What flow solvers and their exporters write beside the plumes.
_FLOW_FIELD = re.compile(
    r"([uvw]|U[xyz]?|[VW]|p|P|p_rgh|ph_rgh|k|T|G|Q|Co|C[xyz]|nu|mu|nut|mut|nuTilda|alphat|rho|phi)"
    r"(Mean|Prime2Mean)?|alpha\..+|vtk\w+|"
    r"(?i:epsilon|omega|yPlus|wallDist(ance)?|tke|pressure|temperature|density|"
    r"((eddy|turbulent)[_ ]?)?(diffusivity|viscosity)|"
    r"turb(ulent)?_?(energy|kinetic|diss)\w*|specific_diss\w*|viscosity\w+|momentum[xyz]?|"
    r"velocity\w*|wind\w*|vorticity|(cell|patch|proc|point)_?(id|dist|level)|(cell_?)?(volume|area)s?|"
    r"mask|solid|buildings?|terrain|topography|oro|orography|ground)"
)
_VELOCITY = re.compile(r"U(Mean)?|u|(?i:velocity\w*)")


class OnlyFlowError(InputError):
    """A file holds a wind, and no plumes."""


def sounds_like_plume(name: str) -> bool:
    return any(
        re.fullmatch(PLUME_WORD, word.lower())
        for word in re.split(r"[\W_]|(?<=[a-z])(?=[A-Z])", name)
    )


def is_flow_field(name: str, among: Collection[str] = ()) -> bool:
    """Whether a solver writes a field of this name, also as U_0 for the step before."""
    return bool(_FLOW_FIELD.fullmatch((earlier_step_of(name, among) or name).rpartition("/")[2]))


def earlier_step_of(name: str, among: Collection[str]) -> str | None:
    """The field whose earlier step `name` may be: U for U_0 or U_0_0, unless there is a U_1."""
    stem = re.sub("(_0)+$", "", name)
    return stem if stem != name and f"{name[:-1]}1" not in among else None


def _holds_wind(names: Collection[str]) -> bool:
    return any(_VELOCITY.fullmatch(name.rpartition("/")[2]) for name in names)


def may_be_flow(chosen: Collection[str], names: Collection[str], variable: Names) -> bool:
    """Whether the `chosen` of a file's fields could be just more of a flow solver's output."""
    return variable is None and _holds_wind(names) and not any(map(sounds_like_plume, chosen))


def no_plumes(names: Collection[str], hint: str = "") -> InputError:
    """The error for a file whose fields `names` include no plume."""
    found = join_names(in_natural_order(names), 20) or "there are none"
    kind = OnlyFlowError if _holds_wind(names) else InputError
    return kind(
        f"found no plumes among the fields ({found}): if they are there, name them with "
        f"{spelled('variable', 'NAME')}{hint}"
    )


def matching_fields(available: Collection[str], variable: Names) -> list[str]:
    """The fields that the option `variable` names, outright or by patterns such as chi_*."""
    chosen: list[str] = []
    for pattern in (str(name).lstrip("/") for name in several(variable)):
        found = [pattern] if pattern in available else fnmatch.filter(available, pattern)
        chosen += in_natural_order(found or fnmatch.filter(available, f"*/{pattern}"))
    return list(dict.fromkeys(chosen))


def named_fields(available: Collection[str], variable: Names) -> list[str]:
    """`matching_fields`, where every name must match."""
    for pattern in several(variable) or [""]:
        if not matching_fields(available, pattern):
            raise InputError(
                f"no variable matches {pattern!r}; there are {join_names(available, 20)}"
            )
    return matching_fields(available, variable)


def plume_fields(candidates: Collection[str]) -> list[str]:
    """Of fields on the same cells, those that are plumes: one family such as chi_*, or all."""
    names = in_natural_order([name for name in candidates if not is_flow_field(name, candidates)])
    if not names:
        raise no_plumes(candidates)
    by_prefix = defaultdict(list)
    for name in names:
        if prefix := re.match(r"[^/]+?[_.:-](?=.)", name):
            by_prefix[prefix[0]].append(name)
    families = {
        prefix: members
        for prefix, members in by_prefix.items()
        if len(members) > 1 and re.fullmatch(TRACER_WORD, prefix[:-1])
    }
    families = {p: m for p, m in families.items() if sounds_like_plume(p)} or families
    if len(families) > 1:
        patterns = [f"{prefix}*" for prefix in families]
        raise InputError(
            f"several sets of fields could be the plumes ({join_names(patterns)}): "
            f"choose with, say, {spelled('variable', patterns[0])}"
        )
    # With no such family every field stays; matching the readings by name leaves out the rest.
    return next(iter(families.values()), names)


def in_natural_order(names: Collection[str]) -> list[str]:
    """Sorted with numbers by value, so that chi_2 comes before chi_10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


def check_sensor_count(count: int) -> None:
    if count > MOST_SENSORS:
        raise InputError(
            f"{count:,} sensors are more than the limit of {MOST_SENSORS:,}: if the sensors lie "
            f"along another axis, name it with {spelled('sensor_axis', 'AXIS')}"
        )
