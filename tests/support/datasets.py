"""Where data sets are: our own in `data/`, other people's in the folder $FASTBILEVEL_DATA."""

import os
from pathlib import Path

import pytest

OWN = Path(__file__).resolve().parents[2] / "data"


def data_path(*parts):
    """A path in a data set. It need not exist."""
    root = OWN if (OWN / parts[0]).is_dir() else Path(os.environ.get("FASTBILEVEL_DATA", OWN))
    return root.joinpath(*parts)


def data_file(*parts):
    """`data_path` for a test. Without the data set it is skipped, or fails if all are required."""
    if not data_path(parts[0]).is_dir():
        stop = pytest.fail if os.environ.get("FASTBILEVEL_DATA_REQUIRED") else pytest.skip
        stop(f"{parts[0]} is not in $FASTBILEVEL_DATA: see docs/evidence.md")
    return data_path(*parts)
