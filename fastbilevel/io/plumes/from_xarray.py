"""Plumes from xarray objects."""

from typing import Any

from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.arrays.streaming import streamed
from fastbilevel.io.arrays.variables import PACKING, Contents, Decoded, Variable
from fastbilevel.io.plumes.interpret import interpret


def plumes_from_xarray(labelled: Any, **options: Any) -> Plumes:
    """A DataArray or Dataset as `Plumes`, with the options of `open_plumes`.

    Values in memory are not copied, Dask arrays stay Dask arrays, and values in a file are read
    a box at a time. Every axis of a DataArray besides the sensors' is an axis of the grid.
    """
    is_array = not hasattr(labelled, "data_vars")
    if is_array:
        options["variable"] = "the array"
        labelled = labelled.to_dataset(name="the array")
    variables = {}
    for name, v in labelled.variables.items():
        ties = {key: v.encoding[key] for key in ("bounds", "cell_measures") if key in v.encoding}
        if name in labelled.data_vars:
            ties["coordinates"] = " ".join(
                [*map(str, labelled.coords), v.attrs.get("coordinates", "")]
            )
        variables[str(name)] = Variable(tuple(map(str, v.dims)), _values(v), v.attrs | ties)
    contents = Contents(variables, labelled.attrs)
    plumes = interpret(contents, PlumeOptions(**options), shaped=is_array).plumes
    plumes.values = streamed(plumes.values, len(plumes.grid.shape))
    return plumes


def _values(variable: Any) -> Any:
    if variable.dtype.kind not in "fiu":
        return variable.values
    source = variable.encoding.get("source", "the array")
    undecoded = any(key in variable.attrs for key in PACKING)
    if variable.chunks is not None:
        if not undecoded:
            return variable.data
        dtype = Decoded(source, variable, variable.attrs).dtype
        return variable.data.map_blocks(_decode, variable.attrs, dtype=dtype)
    if variable._in_memory and not undecoded:  # xarray has no public way to ask this
        return variable.values
    preferred = variable.encoding.get("preferred_chunks", {})
    chunks = tuple(preferred[dim] for dim in variable.dims if dim in preferred)
    attrs = variable.attrs if undecoded else {}
    return Decoded(source, variable, attrs, chunks if len(chunks) == variable.ndim else None)


def _decode(block: Any, attrs: dict[str, Any]) -> Any:
    return Decoded("the array", block, attrs)[...]
