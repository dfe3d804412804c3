"""The town's adjoint plumes by OpenFOAM's `scalarTransport`, with the settings of its README."""

import os
import re
import shutil
import subprocess

import numpy as np

TIME = "161"
_LIST = re.compile(rb"List<scalar>\s*(\d+)\s*\(")
_HEADER = "FoamFile {{ version 2.0; format ascii; class volScalarField; object {}; }}\n"
_FIELD = """dimensions [0 0 0 0 0 0 0]; internalField uniform 0;
boundaryField { ".*" { type zeroGradient; } top { type symmetryPlane; }
    "(east|north)" { type fixedValue; value uniform 0; } }
"""
_FUNCTION = """{name} {{ type scalarTransport; libs ("libsolverFunctionObjects.so"); field {name};
    schemesField chi; alphaD 1; alphaDt 1.4285714286; nCorr 120;
    fvOptions {{ sensor {{ type scalarSemiImplicitSource; selectionMode points;
        points (({x} {y} {z})); volumeMode absolute; injectionRateSuSp {{ {name} (1 0); }} }} }} }}
"""


def installed():
    return shutil.which("simpleFoam") is not None


def prepare(case, folder, sensors):
    """Copy the case to `folder`, with its flux reversed and a scalar for each sensor."""
    shutil.copytree(case, folder)
    flux = bytearray((folder / TIME / "phi").read_bytes())
    for found in _LIST.finditer(bytes(flux)):
        values = np.frombuffer(flux, "<f8", int(found[1]), found.end())
        values *= -1
    (folder / TIME / "phi").write_bytes(flux)
    shutil.copy(folder / "0" / "p", folder / TIME)  # read, but not used
    functions = ""
    for sensor, (x, y, z) in zip(sensors.sensors, sensors.positions, strict=True):
        (folder / TIME / f"chi_{sensor}").write_text(_HEADER.format(f"chi_{sensor}") + _FIELD)
        functions += _FUNCTION.format(name=f"chi_{sensor}", x=x, y=y, z=z)
    functions += (
        'out { type writeObjects; libs ("libutilityFunctionObjects.so"); objects ("chi_.*"); }'
    )
    additions = {  # OpenFOAM merges a dictionary that is repeated
        "controlDict": f"functions {{\n{functions}}}",
        "fvSchemes": "divSchemes { div(phi,chi) bounded Gauss limitedLinear 1; }",
        "fvSolution": "solvers { chi { solver PBiCGStab; preconditioner DILU; tolerance 1e-10; "
        "relTol 0.1; } } relaxationFactors { equations { chi 0.9; } }",
    }
    for name, text in additions.items():
        with (folder / "system" / name).open("a") as file:
            file.write(f"\n{text}\n")


def run(folder):
    """Read the case, solve all scalars on one core, and write them."""
    debian = {"WM_PROJECT_DIR": "/usr/share/openfoam"}
    command = ["simpleFoam", "-postProcess", "-latestTime", "-case", str(folder)]
    return subprocess.run(command, env=debian | os.environ, check=True, capture_output=True).stdout
