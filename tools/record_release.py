"""Record a release's interface and files, which `tests/released` then holds later code to.

    PYTHONPATH=RELEASE:RELEASE/kernels python tools/record_release.py FOLDER

RELEASE is a checkout of it. Give each release a new FOLDER in `tests/released`.
"""

import sys
from pathlib import Path

import fastbilevel as fb

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
import interface


def main(folder):
    folder.mkdir()
    lines = interface.describe_interface(fb.__all__)
    (folder / "interface.txt").write_text("\n".join(lines) + "\n", "utf-8")
    for name in interface.PLUME_FILES:
        fb.save_plumes(interface.sample_plumes(Path(name).stem), folder / f"plumes_{name}")
    for name in interface.MAP_FILES:
        interface.save_sample_maps(folder / f"maps_{name}")
    print(f"recorded {Path(fb.__file__).parent} in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
