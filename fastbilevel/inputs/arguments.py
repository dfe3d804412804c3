# FORWARD
import importlib
from typing import Any

_HOMES = {
    "MaskLike": "problem.selection",
    "PlumesLike": "io.plumes.coerce",
    "ReadingsLike": "inputs.readings",
    "ThresholdLike": "problem.pose",
    "is_survey": "io.plumes.coerce",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"fastbilevel.{_HOMES[name]}"), name)
