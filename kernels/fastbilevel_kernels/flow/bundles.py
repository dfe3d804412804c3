# FORWARD
from fastbilevel_kernels.flow.krylov import FIELDS as WIDTH
from fastbilevel_kernels.flow.krylov import Table

__all__ = ["WIDTH", "Table"]
