"""The files that OpenFOAM's `probes` function object writes."""

import itertools
import re
from dataclasses import replace

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.formats.building import build_table
from fastbilevel.io.tables.formats.delimited import warn_if_cut_in_a_number
from fastbilevel.io.tables.table import Table

_PROBE = re.compile(r"^# ?Probe (\d+) \((\S+) (\S+) ([^\s)]+)\)", re.MULTILINE)
_NUMBERS = re.compile(r"^#[ \t]*(?:Probe|Time)((?:[ \t]+\d+)+)[ \t]*$", re.MULTILINE)
# Old versions write a line for each coordinate.
_OLD_HEADER = re.compile(r"\s*#\s+x\s(.*)\n#\s+y\s(.*)\n#\s+z\s(.*)\n#\s+Time")


def probe_table(text: str) -> Table | None:
    """A time column and a column for each probe, and the probes' positions."""
    if not (_PROBE.search(text[:4096]) or _OLD_HEADER.match(text)):
        return None
    if old := _OLD_HEADER.match(text):
        columns = zip(*(line.split() for line in old.groups()), strict=False)
        places = {str(k): place for k, place in enumerate(columns)}
    else:
        places = {match[1]: match.groups()[1:] for match in _PROBE.finditer(text)}
    # Probes outside the mesh may have no column.
    listed = _NUMBERS.search(text)
    numbers = listed[1].split() if listed else list(places)
    limits.check_shape(text.count("\n"), len(numbers))
    try:
        positions = np.array([places[number] for number in numbers], dtype=np.float64)
    except (KeyError, ValueError) as error:
        raise InputError("its header does not give a position for every probe") from error
    if re.search(r"^[^#\n]*\(", text, re.MULTILINE):
        raise InputError("it probes a vector or tensor field; give the concentration's probe file")
    lines = enumerate(text.split("\n"), start=1)
    rows = ((n, line.split()) for n, line in lines if line.strip() and line.lstrip()[0] != "#")
    table = build_table(itertools.chain([(0, ["time", *numbers])], rows), 0, " ")
    if len(table.labels) != len(numbers) + 1:
        raise InputError(f"its rows have more values than its {len(numbers)} probes")
    warn_if_cut_in_a_number(table, text)
    return replace(table, notes=["OpenFOAM probes"], probes=positions)
