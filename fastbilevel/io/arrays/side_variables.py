"""Variables stored beside the plumes, which readers that know none pass over.

They are the travel times, and an unstructured mesh as the bytes of a .vtu file.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.extras import MissingExtraError, require
from fastbilevel.io.arrays.variables import Variable

TIMES_VARIABLE = "travel_time"
LEVEL_AXIS = "dose_share"
MESH_VARIABLE = "vtk_mesh"


def times_variable(times: Any, dims: tuple[str, ...], attrs: Mapping[str, Any]) -> Variable:
    """`dims` and `attrs` are those of the plumes."""
    own = {
        "units": "s",
        "long_name": "time by which a share of a puff's dose has passed the sensor",
    }
    if "coordinates" in attrs:
        own["coordinates"] = attrs["coordinates"]
    return Variable((dims[0], LEVEL_AXIS, *dims[1:]), times, own)


def level_variable() -> Variable:
    from fastbilevel_kernels.flow.passage import SHARES  # late, since it loads Numba

    return Variable((LEVEL_AXIS,), np.array(SHARES), {"units": "1"})


def mesh_variable(mesh: Any) -> Variable:
    writer = require("vtkmodules.vtkIOXML", "cfd").vtkXMLUnstructuredGridWriter()
    writer.SetInputData(mesh.cast_to_unstructured_grid())
    writer.SetDataModeToBinary()  # base64, so that the result is text
    writer.WriteToOutputStringOn()
    writer.Write()
    text: NDArray[np.uint8] = np.frombuffer(writer.GetOutputString().encode(), np.uint8)
    return Variable(("vtk_byte",), text, {"long_name": "the mesh, as the bytes of a .vtu file"})


def mesh_from(variable: Variable) -> Any:
    """The mesh, or None where VTK is not installed: only VTK maps need it."""
    try:
        pyvista = require("pyvista", "cfd")
    except MissingExtraError:
        return None
    reader = require("vtkmodules.vtkIOXML", "cfd").vtkXMLUnstructuredGridReader()
    reader.ReadFromInputStringOn()
    stored = getattr(variable.data, "raw", variable.data)  # not decoded to floats
    reader.SetInputString(np.asarray(stored[...]).tobytes().decode())
    reader.Update()
    return pyvista.wrap(reader.GetOutput())
