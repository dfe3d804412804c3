# FORWARD
from fastbilevel_kernels.weights import tabulate_sigma as tabulate

__all__ = ["tabulate"]
