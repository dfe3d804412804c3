"""The compile cache, plain Python, and what happens where Numba's private parts change."""

import shutil
from pathlib import Path

import numba
import numpy as np
import pytest

import fastbilevel_kernels
from fastbilevel_kernels.jit import kernel, lane_helper, lane_inline, lane_kernel
from tests.support.processes import run

SMALL_KERNEL = """
import numpy as np
from numba.core import event
from fastbilevel_kernels.probe import doubled
with event.install_recorder("numba:run_pass") as passes:
    print(doubled(np.ones(1)), "compiled" if passes.buffer else "loaded")
"""
PROBE = """
from fastbilevel_kernels.jit import kernel
from fastbilevel_kernels.probe_helper import twice

@kernel
def doubled(x):
    return twice(x)
"""
PROBE_HELPER = """
from fastbilevel_kernels.jit import lane_inline

@lane_inline
def twice(x):
    return 2 * x[0]
"""


@pytest.fixture
def install(tmp_path):
    """A copy of the kernels with a tiny one added, which a script run in its folder imports."""
    source = Path(fastbilevel_kernels.__file__).parent
    folder = tmp_path / source.name
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "probe.py").write_text(PROBE)
    (folder / "probe_helper.py").write_text(PROBE_HELPER)
    return folder


def small_kernel(install, before="", **environment):
    environment = {"NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"} | environment
    return run(before + SMALL_KERNEL, cwd=install.parent, **environment)


def test_a_second_process_compiles_nothing():
    script = """
import fastbilevel as fb
from numba.core import event
with event.install_recorder("numba:run_pass") as passes:
    fb.reconstruct([[1.0, 2.0]], [1.0])
print(len(passes.buffer))
"""
    assert run(script) == "0" or run(script) == "0"


def test_an_install_with_no_writable_folder_works(install):
    # Permissions do not bind root, but nobody can make a folder where a file is.
    blocked = install / "__pycache__"
    blocked.touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert small_kernel(install, **homes) == "2.0 compiled"
    assert not list(install.parent.rglob("*.nbi"))


def test_the_cache_notices_an_edit_to_an_imported_file(install):
    assert small_kernel(install) == "2.0 compiled"
    (install / "probe_helper.py").write_text(PROBE_HELPER.replace("2 *", "3 *"))
    assert small_kernel(install) == "3.0 compiled"


@pytest.mark.parametrize(("suffix", "share"), [("nbi", 0), ("nbc", 0.5)])
def test_a_damaged_cache_heals(install, suffix, share):
    small_kernel(install)
    (path,) = install.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert [small_kernel(install), small_kernel(install)] == ["2.0 compiled", "2.0 loaded"]


def test_the_shortcuts_are_dropped_where_numba_lacks_their_parts(install):
    without = """
import numba, numba.core.caching, numba.core.codegen, numba.core.cpu
numba.njit(lambda: 0)()  # Numba's own modules import what they need first
del numba.core.caching.FunctionCache, numba.core.codegen.JITCodeLibrary
del next(c for c in numba.core.cpu.CPUTargetOptions.__mro__ if "_nrt" in vars(c))._nrt
"""
    assert small_kernel(install, without) == "2.0 compiled"
    assert not list(install.rglob("*.nbi"))


def test_a_missing_part_that_is_needed_gets_one_line():
    message = run("""
import numba.core.typing.templates
del numba.core.typing.templates.infer_global
try:
    import fastbilevel_kernels.runtime.lanes
except ImportError as error:
    print(error)
""")
    assert "\n" not in message
    assert message.startswith(f"fastbilevel does not work with Numba {numba.__version__}")
    assert 'pip install "numba<' in message


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
@pytest.mark.parametrize("decorator", [lane_inline, lane_helper])
def test_only_a_lane_function_takes_an_array_from_one(decorator):
    row = decorator(lambda table: (1, (table[0], 2.0)))

    def first(table):
        return row(table)[1][0][0]

    assert lane_kernel(first)(np.full((2, 2), 7.0)) == 7
    for counting in (kernel, numba.njit):
        with pytest.raises(numba.TypingError, match="only a lane_ function may call it"):
            counting(first)(np.ones((2, 2)))


def test_plain_python_gives_the_compiled_answers():
    script = """
import warnings
import fastbilevel as fb
from tests.support import cells
warnings.simplefilter("error")
warnings.simplefilter("ignore", fb.InputWarning)
for plumes, readings in cells.smooth(0, 5, (4, 6, 20)), cells.awkward(0, 3, 40, "f4"):
    for weight in "smooth", "piecewise", "linear", "constant":
        for given in plumes, fb.PlumeIndex(plumes):
            best = fb.reconstruct(given, readings, weight=weight)
            print(best.rate, best.misfit)
        print(*fb.solve_follower(plumes, readings, weight=weight).misfit.ravel())
"""
    plain, compiled = (np.array(run(script, NUMBA_DISABLE_JIT=x).split(), float) for x in "10")
    np.testing.assert_allclose(plain, compiled, rtol=1e-7, atol=1e-12)
