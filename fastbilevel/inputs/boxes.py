# FORWARD
from fastbilevel.inputs.lazy import box_shape as box_shape
from fastbilevel.inputs.lazy import box_size as box_size
from fastbilevel.inputs.lazy import boxes as boxes
from fastbilevel.inputs.lazy import cell_box as cell_box
from fastbilevel.inputs.lazy import largest_box as largest_box
from fastbilevel.inputs.lazy import overlap as overlap
from fastbilevel.inputs.lazy import relative_to as relative_to
from fastbilevel.inputs.lazy import split as split
from fastbilevel.inputs.lazy import whole as whole
from fastbilevel.inputs.lazy import within as within
