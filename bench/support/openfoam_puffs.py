"""One sensor's adjoint puff in the town, stepped in time by OpenFOAM's `scalarTransport`."""

import os
import shutil
import subprocess

import numpy as np

from bench.support import openfoam_baseline
from fastbilevel import Readings

_START = int(openfoam_baseline.TIME)
_SETTINGS = {  # OpenFOAM merges a dictionary that is repeated
    "controlDict": """startFrom latestTime; endTime {end}; deltaT {step}; writeInterval 1000000;
functions {{ chi_puff {{ nCorr 0; }} out {{ enabled false; }}
    probe {{ type probes; libs ("libsampling.so"); fields (chi_puff); probeLocations (({probe})); }}
}}""",
    "fvSchemes": "ddtSchemes {{ default backward; }}",
    # With no outer corrector, pimpleFoam leaves the flow as it is.
    "fvSolution": """PIMPLE {{ nOuterCorrectors 0; }}
solvers {{ chi {{ relTol 0.01; }} }} relaxationFactors {{ equations {{ chi 1; }} }}""",
}


def build_up(case, folder, sensor, source, step, duration):
    """The times, and what `sensor` then reads from a unit rate at `source` that began at 0."""
    shutil.rmtree(folder, ignore_errors=True)
    openfoam_baseline.prepare(case, folder, Readings([0], sensors=["puff"], positions=[sensor]))
    facts = {"end": _START + duration, "step": step, "probe": " ".join(map(str, source))}
    for name, text in _SETTINGS.items():
        with (folder / "system" / name).open("a") as file:
            file.write(f"\n{text.format(**facts)}\n")
    debian = {"WM_PROJECT_DIR": "/usr/share/openfoam"}
    command = ["pimpleFoam", "-case", str(folder)]
    subprocess.run(command, env=debian | os.environ, check=True, capture_output=True)
    times, values = np.loadtxt(next(folder.glob("postProcessing/probe/*/chi_puff"))).T
    return times - _START, values
