"""Travel times as a variable beside the plumes, which readers that know none pass over."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastbilevel.io.arrays.variables import Variable

TIMES_VARIABLE = "travel_time"
LEVEL_AXIS = "dose_share"


def times_variable(times: Any, dims: tuple[str, ...], attrs: Mapping[str, Any]) -> Variable:
    """`dims` and `attrs` are those of the plumes."""
    own = {
        "units": "s",
        "long_name": "time by which a share of a puff's dose has passed the sensor",
    }
    if "coordinates" in attrs:
        own["coordinates"] = attrs["coordinates"]
    return Variable((dims[0], LEVEL_AXIS, *dims[1:]), times, own)


def level_variable() -> Variable:
    from fastbilevel.inputs.travel_times import SHARES

    return Variable((LEVEL_AXIS,), np.array(SHARES), {"units": "1"})
