# FORWARD
from fastbilevel_kernels.flow.multigrid import (
    CLEAR,
    CORRECT,
    PROLONG,
    RESTRICT_RESIDUAL,
    RESTRICT_SOURCE,
    SMOOTH,
    Hierarchy,
    cycle,
)

__all__ = [
    "CLEAR",
    "CORRECT",
    "PROLONG",
    "RESTRICT_RESIDUAL",
    "RESTRICT_SOURCE",
    "SMOOTH",
    "Hierarchy",
    "cycle",
]
