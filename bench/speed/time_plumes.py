"""Time `adjoint_plumes` in a process of its own, whichever version of the package it imports.

python time_plumes.py WIND READINGS REPEATS [SMALL_WIND] prints the least time in seconds, and how
many bytes the peak memory grew after a first call, on SMALL_WIND if it is given.
"""

import re
import sys
import time
import warnings
from pathlib import Path

import fastbilevel as fb


def memory(key):
    status = Path("/proc/self/status")
    return (
        1024 * int(re.search(rf"{key}:\s*(\d+)", status.read_text())[1]) if status.exists() else 0
    )


def main(wind, readings, repeats, small_wind=None):
    warnings.simplefilter("ignore", fb.InputWarning)
    sensors, times = fb.read_readings(readings), []
    fb.adjoint_plumes(small_wind or wind, sensors.positions[:2])  # imports and compiles
    before = memory("VmRSS")
    for _ in range(int(repeats)):
        start = time.perf_counter()
        fb.adjoint_plumes(wind, sensors)
        times.append(time.perf_counter() - start)
    print(min(times), memory("VmHWM") - before)


if __name__ == "__main__":
    main(*sys.argv[1:])
