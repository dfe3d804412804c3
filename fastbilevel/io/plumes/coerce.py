"""Whatever a caller may pass as plumes."""

import sys
from collections.abc import Mapping
from typing import Any

from fastbilevel.errors import InputError
from fastbilevel.inputs.origins import read_from
from fastbilevel.inputs.plumes import Plumes


def as_plumes(plumes: Any) -> Plumes:
    """Whatever a caller may pass as plumes, as `Plumes`."""
    if isinstance(plumes, Plumes):
        return plumes
    if isinstance(plumes, str) or hasattr(plumes, "__fspath__"):
        raise InputError(f"plumes is a path: open it first, with open_plumes({str(plumes)!r})")
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(plumes, xarray.DataArray | xarray.Dataset):
        from fastbilevel.io.plumes.from_xarray import plumes_from_xarray

        return read_from(plumes_from_xarray(plumes), plumes)
    if isinstance(plumes, Mapping):
        return Plumes(list(plumes.values()), sensors=plumes)
    return Plumes(plumes)
