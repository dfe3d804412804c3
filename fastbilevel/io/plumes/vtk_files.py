"""VTK, EnSight and CGNS files: single datasets, blocks, and series in time."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.extras import require
from fastbilevel.inputs.origins import series_steps
from fastbilevel.io.arrays.axis_labels import as_names, find_labels
from fastbilevel.io.arrays.plume_options import PlumeOptions, spelled
from fastbilevel.io.plumes.fields import sounds_like_plume
from fastbilevel.io.plumes.file_kinds import MESH_SUFFIXES
from fastbilevel.io.plumes.interpret import Facts, Opened
from fastbilevel.io.plumes.mesh_plumes import GHOSTS, plumes_from_mesh
from fastbilevel.io.plumes.meshes import has_volume

_INTERIOR = ("internal", "internalMesh")  # OpenFOAM's names for the cells, beside the patches


def read_vtk(path: Path, options: PlumeOptions) -> Opened:
    blocks, facts = open_vtk(path, options)
    return plumes_from_mesh(one_dataset(blocks, options.region), options).noting(**facts)


def open_vtk(path: Path, options: PlumeOptions) -> tuple[Any, Facts]:
    """The dataset or the blocks of the chosen time."""
    pyvista = require("pyvista", "cfd")
    files = [path]
    facts: Facts = {}
    if steps := _listed_times(path):
        time, facts = choose_time([time for time, _ in steps], options.time)
        files = [path.parent / name for at, name in steps if at == time]
    with strict_vtk(path):
        readers = [_reader(pyvista, file) for file in files]
        if not steps and len(getattr(readers[0], "time_values", ())) > 1:  # VTKHDF, EnSight, CGNS
            time, facts = choose_time(readers[0].time_values, options.time)
            readers[0].set_active_time_value(time)
        elif not steps and options.time is not None:
            raise InputError(
                "the file holds one time: open the .series or .pvd file that lists all"
            )
        datasets = [reader.read() for reader in readers]
    return datasets[0] if len(files) == 1 else pyvista.MultiBlock(datasets), facts


def _reader(pyvista: Any, path: Path) -> Any:
    # The reader is named outright: pyvista.read would also load pickles, by their suffix.
    suffix = path.suffix.lower()
    if not suffix.startswith((".vt", ".pvt")) and suffix not in MESH_SUFFIXES:
        raise InputError(f"{path} is not a VTK file")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty")
    reader = pyvista.get_reader(path, force_ext=MESH_SUFFIXES.get(suffix, suffix))
    with path.open("rb") as stream:
        head = [stream.readline(1024) for _ in range(3)]
    if suffix == ".vtk" and head[2].strip().upper() == b"ASCII":
        # VTK takes the end of the text for the end of an array, but trips over a word there.
        text = path.read_bytes() + b"\nFIELD end 0\n"
        reader.reader.SetBinaryInputString(text, len(text))
        reader.reader.ReadFromInputStringOn()
    return reader


def _listed_times(path: Path) -> list[tuple[float, str]]:
    if path.suffix.lower() == ".series":
        return series_steps(path)
    if path.suffix.lower() == ".pvd":
        entries = ElementTree.parse(path).iter("DataSet")
        return [(float(entry.get("timestep") or 0), entry.attrib["file"]) for entry in entries]
    return []


def choose_time(times: list[float], wanted: Any) -> tuple[float, Facts]:
    """The time `wanted`, which is the last unless given."""
    labels = np.unique(times)
    found = find_labels("time", labels, "last" if wanted is None else wanted)
    if len(found) > 1:
        raise InputError("time takes one value")
    names = as_names(labels)
    return float(labels[found[0]]), {"time": f"{names[found[0]]} (of {join_names(names)})"}


@contextmanager
def strict_vtk(path: Path) -> Iterator[None]:
    """VTK only logs what goes wrong and carries on with part of the data; make that an error."""
    core = require("vtkmodules.vtkCommonCore", "cfd")
    usual = core.vtkOutputWindow.GetInstance()
    log = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(log)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    logging.root.addFilter(_not_from_pyvista)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pyvista repeats what VTK logs
            yield
    finally:
        logging.root.removeFilter(_not_from_pyvista)
        core.vtkOutputWindow.SetInstance(usual)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
        if complaints := _logged_errors(log.GetOutput()):
            raise InputError(
                f"cannot read {path}, which may be damaged or cut short: {complaints[0]}"
            )


def _not_from_pyvista(record: logging.LogRecord) -> bool:
    return "pyvista" not in record.pathname


def _logged_errors(log: str) -> list[str]:
    entries = re.findall(r"^(ERROR|(?:Generic )?Warning): In .*\n(?:\w+ \(\w+\): )?(.*)", log, re.M)
    grave = re.compile("error|premature|unexpected|cannot|mismatch|match", re.I)
    return [text.strip() for kind, text in entries if kind == "ERROR" or grave.search(text)]


def one_dataset(dataset: Any, region: str | None) -> Any:
    """The cells of a file with blocks: its volume without its boundaries, or the block `region`."""
    pyvista = require("pyvista", "cfd")
    if not isinstance(dataset, pyvista.MultiBlock):
        if region is not None:
            raise InputError("region is given, but the file has no blocks")
        return _without_empty_cells(dataset)
    blocks = dict(named_blocks(pyvista, dataset, ()))
    if region is not None:
        names = dict.fromkeys(name for place in blocks for name in place[1::2])
        blocks = {place: block for place, block in blocks.items() if region in place[1::2]}
        if not blocks:
            raise InputError(
                f"there is no region {region}: the choices are {join_names(names, 20)}"
            )
    blocks = {place: block for place, block in blocks.items() if has_volume(block)} or blocks
    blocks = {place: block for place, block in blocks.items() if place[-1] in _INTERIOR} or blocks
    regions = {place[-3] for place in blocks if place[-1] in _INTERIOR and len(place) > 2}
    if len(regions) > 1 and not all(re.fullmatch(r"Block-\d+", name) for name in regions):
        raise InputError(
            f"there are several regions ({join_names(sorted(regions))}): "
            f"choose with, say, {spelled('region', min(regions))}"
        )
    if not blocks:
        raise InputError("the file holds no cells")
    if len(blocks) == 1:
        return _without_empty_cells(next(iter(blocks.values())))
    return _without_empty_cells(_merge_blocks(list(blocks.values())))


def _without_empty_cells(dataset: Any) -> Any:
    """A blanked cell loses its corners once its grid becomes unstructured."""
    kinds = np.asarray(getattr(dataset, "celltypes", [1]))
    return dataset if kinds.all() or not kinds.any() else dataset.extract_cells(kinds.nonzero()[0])


def _merge_blocks(blocks: list[Any]) -> Any:
    """VTK keeps only the arrays that every block has, and blocks without ghosts lack theirs."""
    for kind, count in (("cell_data", "n_cells"), ("point_data", "n_points")):
        tables = [getattr(block, kind) for block in blocks]
        partial = {name for table in tables for name in table if not all(name in t for t in tables)}
        if lost := sorted(filter(sounds_like_plume, partial)):
            raise InputError(
                f"only some blocks hold {join_names(lost)}: choose with {spelled('region', 'NAME')}"
            )
        for block, table in zip(blocks, tables, strict=True):
            if GHOSTS in partial and GHOSTS not in table:
                table[GHOSTS] = np.zeros(getattr(block, count), np.uint8)
    return require("pyvista", "cfd").MultiBlock(blocks).combine(merge_points=False)


def named_blocks(pyvista: Any, tree: Any, place: tuple[Any, ...]) -> Iterator[tuple[Any, Any]]:
    """Each dataset with its place: the number and the name of every block on the way to it."""
    for number in range(tree.n_blocks):
        block = tree[number]
        here = (*place, number, tree.get_block_name(number) or "")
        if isinstance(block, pyvista.PartitionedDataSet):
            block = pyvista.MultiBlock(list(block))
        if isinstance(block, pyvista.MultiBlock):
            yield from named_blocks(pyvista, block, here)
        elif block is not None and block.n_points:
            yield here, block
