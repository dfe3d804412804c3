# FORWARD
from fastbilevel.inputs.cell_geometry import ROUNDING as ROUNDING
from fastbilevel.inputs.cell_geometry import cell_bounds as cell_bounds
from fastbilevel.inputs.cell_geometry import cell_centres as cell_centres
from fastbilevel.inputs.cell_geometry import cell_faces as cell_faces
from fastbilevel.inputs.cell_geometry import compact as compact
from fastbilevel.inputs.cell_geometry import distinct_levels as distinct_levels
from fastbilevel.inputs.cell_geometry import distinct_values as distinct_values
from fastbilevel.inputs.cell_geometry import faces_between as faces_between
from fastbilevel.inputs.cell_geometry import goes_round as goes_round
from fastbilevel.inputs.cell_geometry import metres_per_unit as metres_per_unit
from fastbilevel.inputs.earth import nearest_turn as nearest_turn
from fastbilevel.inputs.earth import without_seam as without_seam
from fastbilevel.inputs.grid import in_degrees as in_degrees
from fastbilevel.inputs.grid import is_longitude as is_longitude
from fastbilevel.inputs.grid import mesh_axis as mesh_axis
from fastbilevel.inputs.grid import varying_axes as varying_axes
