"""Python scripts in a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def run(script, *, cwd=ROOT, **environment):
    """What the script prints. It must succeed. Numba compiles unless told otherwise here."""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "0"} | environment
    command = [sys.executable, "-c", script]
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
