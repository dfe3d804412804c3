"""Names for the array types that recur."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
# Some cells of a grid: for each axis, the index of every cell along it.
Indices = tuple[NDArray[np.intp], ...]
