"""Whatever a caller may pass as plumes."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.plumes import Plumes, StoredArray, frame_labels

#: `Plumes`, an array of shape (sensor, *grid), one array per sensor, or an xarray object.
PlumesLike: TypeAlias = Plumes | StoredArray | ArrayLike | Sequence[StoredArray] | Mapping[Any, Any]


def is_xarray(thing: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(thing, xarray.DataArray | xarray.Dataset)


def is_survey(given: object) -> bool:
    """Whether a `Survey` stands in for plumes. This does not import surveys, which need pandas."""
    module = sys.modules.get("fastbilevel.survey.survey")
    return module is not None and isinstance(given, module.Survey)


def as_plumes(plumes: Any) -> Plumes:
    """Whatever a caller may pass as plumes, as `Plumes`."""
    if isinstance(plumes, Plumes):
        return plumes
    if isinstance(plumes, np.ndarray):
        return Plumes(plumes)
    if isinstance(plumes, str) or hasattr(plumes, "__fspath__"):
        raise InputError(f"plumes is a path: open it first, with open_plumes({str(plumes)!r})")
    if is_xarray(plumes):
        from fastbilevel.io.plumes.from_xarray import plumes_from_xarray

        return plumes_from_xarray(plumes)
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(plumes, pandas.DataFrame):
        return _from_frame(plumes)
    if isinstance(plumes, Mapping):
        return Plumes(list(plumes.values()), sensors=plumes)
    return Plumes(plumes)


def _from_frame(frame: Any) -> Plumes:
    """A row per sensor and a column per place, as in the array that the frame holds."""
    if text_columns := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "fiu"]:
        raise InputError(
            f"a DataFrame of plumes has a row per sensor and a column of numbers per place, but "
            f"{join_names(text_columns)} holds no numbers: make the sensors' names its index"
        )
    sensors = frame_labels(frame, 0)
    places = frame_labels(frame, 1)
    coords = None
    if places is not None:
        labels = np.asarray(places)
        if labels.dtype.kind not in "fiuM":
            labels = np.array([str(place) for place in places])
        coords = {str(frame.columns.name or "site"): labels}
    return Plumes(frame.to_numpy(np.float64, na_value=np.nan), sensors=sensors, coords=coords)
