"""The types of the arguments that the entry points share."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from fastbilevel.inputs.plumes import Plumes, StoredArray
from fastbilevel.inputs.readings import ReadingsLike

__all__ = ["MaskLike", "PlumesLike", "ReadingsLike", "ThresholdLike", "is_survey"]

#: `Plumes`, an array of shape (sensor, *grid), one array per sensor, or an xarray object.
PlumesLike: TypeAlias = Plumes | StoredArray | ArrayLike | Sequence[StoredArray] | Mapping[Any, Any]
#: One detection limit, one per sensor, or a mapping from sensor names to limits.
ThresholdLike: TypeAlias = float | ArrayLike | Mapping[Any, float]
#: True where the source may be. It broadcasts against the grid.
MaskLike: TypeAlias = StoredArray | ArrayLike


def is_survey(given: object) -> bool:
    """Without importing surveys, which need pandas."""
    module = sys.modules.get("fastbilevel.survey.survey")
    return module is not None and isinstance(given, module.Survey)
