"""Other processes: for a cold start, a peak of memory, or an earlier version of the library.

This module must not import the library, since a worker has yet to choose its version.
"""

import contextlib
import importlib
import io
import multiprocessing
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
_POLL_SECONDS = 0.01


def checkout(version):
    """The folder of an earlier version, given as one or as a commit; None if there is neither."""
    if (Path(version) / "fastbilevel").is_dir():
        return Path(version).resolve()
    try:
        commit = _git("rev-parse", "--verify", "--end-of-options", version).decode().strip()
        folder = ROOT / "build" / "earlier" / commit
        if not folder.exists():
            archive = _git("archive", commit, "fastbilevel", "kernels")
            partial = folder.with_suffix(".part")
            with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
                tar.extractall(partial, filter="data")
            partial.rename(folder)
    except (FileNotFoundError, subprocess.CalledProcessError):
        return None
    return folder


def _git(*words):
    return subprocess.run(["git", *words], cwd=ROOT, check=True, capture_output=True).stdout


@contextlib.contextmanager
def worker(version=ROOT):
    """A process with the library in the folder `version`. Gives `call(function, *arguments)`."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=_load, initargs=(version,)) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def _load(version):
    path = list(sys.path)
    sys.path[:0] = [str(version), str(version / "kernels")]
    for name in ("fastbilevel", "fastbilevel_kernels"):
        assert Path(importlib.import_module(name).__file__).is_relative_to(version)
    sys.path[:] = path


class Finished(NamedTuple):
    output: str
    megabytes: float  # the peak that it allocated, which leaves out pages mapped from files


def command(*words, version=ROOT, env=None):
    """Run `fastbilevel` with these words, in a fresh process."""
    return python("-m", "fastbilevel", *words, version=version, env=env)


def python(*words, version=ROOT, env=None):
    paths = {"PYTHONPATH": os.pathsep.join([str(version), str(version / "kernels")])}
    line = [sys.executable, "-P", *map(str, words)]
    with tempfile.TemporaryFile("w+") as output:
        with subprocess.Popen(line, stdout=output, env=os.environ | paths | (env or {})) as process:
            peak = 0.0
            while process.poll() is None:
                peak = max(peak, megabytes("RssAnon", process.pid))
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
        assert process.returncode == 0, line
        output.seek(0)
        return Finished(output.read(), peak)


def megabytes(key, pid="self"):
    """A size from Linux's account of a process, or 0 where there is none."""
    try:
        found = re.search(rf"{key}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    except OSError:
        return 0.0
    return int(found[1]) * 1024 / 1e6 if found else 0.0
