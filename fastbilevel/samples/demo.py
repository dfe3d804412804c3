"""The demo's data: CFD plumes that ship with the package, and files to try every command on."""

import filecmp
import json
import os
import shutil
import tempfile
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.extras import MissingExtraError
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.output.plume_output import save_plumes
from fastbilevel.io.plumes.opening import open_plumes

_SHIPPED = resources.files("fastbilevel") / "data"


def demo_data(folder: str | os.PathLike[str] | None = None) -> tuple[Plumes, Readings]:
    """Simulated plumes and readings to try the library on.

    OpenFOAM simulated a release upwind of four cubes 0.11 m high, as in a wind tunnel, and six
    sensors among them. The source is a disc 0.1 m across at x = -0.88 m, y = 0.165 m on the
    ground, and its rate is 8.33e-4 m3/s.

    Parameters
    ----------
    folder : path, optional
        Also write them there as ``plumes.nc`` and ``readings.csv``, with simulated cases for
        the other commands in ``survey/``, ``mast/``, ``wind/`` and ``puff/``. Each case has a
        ``truth.csv``, and ``README.txt`` lists commands to try. The folder is made if it is absent.

    Returns
    -------
    plumes : Plumes
        In memory, of shape (sensor, z, y, x) = (6, 25, 53, 108), with NaN in the cubes.
    readings : Readings
        Volume fractions from a forward run, with no noise.

    Raises
    ------
    InputError
        If `folder` holds a different file under one of these names. Nothing is then written.

    Examples
    --------
    >>> import fastbilevel as fb
    >>> plumes, readings = fb.demo_data()
    >>> readings.sensors
    ('A1', 'A2', 'A3', 'A4', 'B1', 'B2')
    >>> best = fb.reconstruct(plumes, readings, ground=True)
    >>> print(f"x = {best.location['x']:.1f} m, y = {best.location['y']:.2f} m")
    x = -0.9 m, y = 0.16 m
    """
    with resources.as_file(_SHIPPED / "demo_plumes.npz") as path:
        plumes = open_plumes(path)
        plumes.values = np.array(plumes.values)  # the file may be a temporary copy
    values = shipped_case()["readings"]
    readings = Readings(
        list(values.values()), sensors=values, positions=plumes.positions, units="m3/m3"
    )
    if folder is not None:
        with tempfile.TemporaryDirectory() as scratch:
            _write_cases(Path(scratch), plumes, readings)
            _copy_new_files(Path(scratch), Path(folder).expanduser())
    return plumes, readings


def shipped_case() -> dict[str, Any]:
    """The description, the readings and the true source that go with the shipped plumes."""
    return json.loads((_SHIPPED / "demo.json").read_text("utf-8"))


def _write_cases(folder: Path, plumes: Plumes, readings: Readings) -> None:
    from fastbilevel.samples import simulated  # it loads Numba and the dispersion models

    table = {
        "sensor": np.asarray(readings.sensors),
        **simulated.position_columns(np.asarray(readings.positions)),
        f"concentration ({readings.units})": readings.values,
    }
    simulated.write_table(folder / "readings.csv", table)
    simulated.write_table(folder / "truth.csv", shipped_case()["source"])
    simulated.write_survey(folder / "survey")
    simulated.write_mast(folder / "mast")
    guide = (_SHIPPED / "demo_readme.txt").read_text("utf-8")
    try:
        simulated.write_wind(folder / "wind")
        simulated.write_puff(folder / "puff")
        save_plumes(plumes, folder / "plumes.nc")
    except MissingExtraError as error:
        warn(f"plumes.npz stands in for plumes.nc, and wind/ and puff/ are left out: {error}")
        save_plumes(plumes, folder / "plumes.npz")
        guide = guide.replace("plumes.nc", "plumes.npz")
    (folder / "README.txt").write_text(guide, "utf-8")


def _copy_new_files(source: Path, target: Path) -> None:
    """Copy a tree, or refuse before any change if that would replace something different."""
    names = [path.relative_to(source) for path in sorted(source.rglob("*"))]

    def is_same(name: Path) -> bool:
        if (source / name).is_dir():
            return (target / name).is_dir()
        return (target / name).is_file() and filecmp.cmp(source / name, target / name, False)

    names = [name for name in [Path(), *names] if not is_same(name)]
    if taken := [str(target / name) for name in names if os.path.lexists(target / name)]:
        raise InputError(f"the demo would replace {join_names(taken)}: name a new folder")
    try:
        for name in names:
            if (source / name).is_dir():
                (target / name).mkdir(parents=True)
            else:
                shutil.copyfile(source / name, target / name)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or target}: {error.strerror}") from error
