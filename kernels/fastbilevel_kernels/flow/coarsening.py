# FORWARD
from fastbilevel_kernels.flow.multigrid import (
    Level,
    add_up_groups,
    factorise,
    pair_cells,
    relax_diffusion,
)

__all__ = ["Level", "add_up_groups", "factorise", "pair_cells", "relax_diffusion"]
