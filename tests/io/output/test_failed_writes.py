"""What a write that fails or is killed says, and leaves."""

import os
import signal
import subprocess
import sys

import pytest

from fastbilevel.io.atomic import atomic_output

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs locks and limits on file size")
WAITING_WRITER = """
from fastbilevel.io.atomic import atomic_output
with atomic_output("other.txt") as scratch:
    scratch.write_text("half")
    print(flush=True)
    input()
"""
CRAMPED_WRITER = """
import resource, sys
import numpy as np
import fastbilevel as fb
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    fb.save_plumes(np.random.default_rng(0).random((1, 200, 200)), "plumes.nc")
except OSError as error:
    print(error)
"""


def write(path):
    with atomic_output(path) as scratch:
        scratch.write_text("whole")


def leftovers(folder):
    return sorted(folder.glob(".partial-*"))


def test_a_killed_write_is_cleared_but_nothing_else(tmp_path):
    foreign = tmp_path / ".partial-of-another-program"
    foreign.mkdir()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WAITING_WRITER], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        write(tmp_path / "a.txt")
        (running,) = set(leftovers(tmp_path)) - {foreign}
        writer.send_signal(signal.SIGKILL)
    (running / "maps.zarr.old").mkdir()  # as if it had been killed while it swapped two stores
    write(tmp_path / "a.txt")
    assert (running / "other.txt").read_text() == "half"
    (running / "maps.zarr.old").rmdir()
    write(tmp_path / "a.txt")
    assert leftovers(tmp_path) == [foreign]


def test_a_write_within_a_write_spares_the_outer_one(tmp_path):
    with atomic_output(tmp_path / "outer.txt") as scratch:
        scratch.write_text("outer")
        write(tmp_path / "inner.txt")
    assert sorted(os.listdir(tmp_path)) == ["inner.txt", "outer.txt"]


def test_netcdf_with_no_room_names_the_cause(tmp_path):
    command = [sys.executable, "-c", CRAMPED_WRITER]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "cannot write plumes.nc: File too large\n"
    assert os.listdir(tmp_path) == []
