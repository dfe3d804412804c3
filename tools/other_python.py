"""Test the main jobs on the oldest or the newest Python that pyproject.toml claims.

    python tools/other_python.py lowest|newest [ARGUMENTS OF PYTEST]

The oldest Python also gets the lowest version of each dependency. An interpreter is sought on the
PATH, and then from micromamba if that is installed. Environments are kept in `build/`.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SETTINGS = (ROOT / "pyproject.toml").read_text("utf-8")
PROJECT = tomllib.loads(SETTINGS)["project"]
_BIN = "Scripts" if sys.platform == "win32" else "bin"


def claimed_versions():
    found = re.findall(r"Python :: 3\.(\d+)", " ".join(PROJECT["classifiers"]))
    return [f"3.{minor}" for minor in sorted(map(int, found))]


def lowest_pins():
    for group in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        for requirement in group:
            if bound := re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement):
                yield f"{bound[1]}=={bound[2]}\n"


def find_python(version):
    """The path of an interpreter of this version, or None."""
    prefix = ROOT / "build" / f"python{version}"
    from_conda = prefix / "python.exe" if sys.platform == "win32" else prefix / "bin" / "python"
    for command in (sys.executable, f"python{version}", from_conda):
        if found := _path_if_version(command, version):
            return found
    if shutil.which("micromamba"):
        create = ["micromamba", "create", "--yes", "--quiet", "--prefix", prefix]
        subprocess.run([*create, "--channel", "conda-forge", f"python={version}"], check=False)
    return _path_if_version(from_conda, version)


def _path_if_version(command, version):
    script = "import sys, ensurepip; print('%d.%d' % sys.version_info[:2], sys.executable)"
    env = os.environ | {"PYENV_VERSION": version}  # without which pyenv's stand-ins refuse
    try:
        done = subprocess.run([command, "-c", script], env=env, capture_output=True, text=True)
    except OSError:
        return None
    found, _, path = done.stdout.strip().partition(" ")
    return path if found == version else None


def environment(folder, python, pins):
    """The interpreter of an environment with all extras. It is made anew if the settings change."""
    own = folder / _BIN / "python"
    stamp = folder / "installed.txt"
    if not stamp.exists() or stamp.read_text("utf-8") != python + SETTINGS:
        subprocess.run([python, "-m", "venv", "--clear", folder], check=True)
        (folder / "pins.txt").write_text("".join(pins))
        install = [own, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        install += ["--no-compile", "--constraint", folder / "pins.txt", "-e", ".[all]", "pytest"]
        subprocess.run(install, cwd=ROOT, check=True)
        stamp.write_text(python + SETTINGS, "utf-8")
    return own


def main(which=None, *arguments):
    if which not in ("lowest", "newest"):
        sys.exit(__doc__)
    version = claimed_versions()[0 if which == "lowest" else -1]
    python = find_python(version)
    if python is None:
        print(f"Skipped Python {version}: none is on the PATH, and micromamba gave none.")
        if which == "newest":
            return 0
        print("The lowest versions of the dependencies are tested on this Python instead.")
        python = sys.executable
    else:
        print(f"Testing on Python {version}", flush=True)
    folder = ROOT / "build" / which
    own = environment(folder, python, lowest_pins() if which == "lowest" else ())
    # Two versions of Numba would overwrite each other's cache.
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "numba")}
    pytest = [own, "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    return subprocess.run(pytest, cwd=ROOT, env=env).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
