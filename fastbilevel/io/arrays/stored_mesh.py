"""An unstructured mesh as the bytes of a .vtu file, which saved plumes carry along."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.extras import MissingExtraError, require
from fastbilevel.io.arrays.variables import Variable

MESH_VARIABLE = "vtk_mesh"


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
