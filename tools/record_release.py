"""Record a release's interface and files, which `tests/released` then holds later code to.

    PYTHONPATH=RELEASE:RELEASE/kernels python tools/record_release.py FOLDER

RELEASE is a checkout of it. Give each release a new FOLDER in `tests/released`.
"""

import json
import pickle
import sys
from pathlib import Path

import fastbilevel as fb

# The library is the release's, which is now imported. The samples are this checkout's.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.support import interface, released_samples


def main(folder):
    lines = interface.describe_interface(fb.__all__)
    folder.mkdir()
    (folder / "interface.txt").write_text("\n".join(lines) + "\n", "utf-8")
    for name in released_samples.PLUME_FILES:
        fb.save_plumes(released_samples.sample_plumes(Path(name).stem), folder / f"plumes_{name}")
    for name in released_samples.MAP_FILES:
        released_samples.save_sample_maps(folder / f"maps_{name}")
    facts = {}
    for kind in interface.PICKLED:
        stored = pickle.dumps(released_samples.sample_results()[kind])
        (folder / f"{kind}.pickle").write_bytes(stored)
        facts[kind] = dict(interface.facts(kind, pickle.loads(stored)))
    (folder / "pickles.json").write_text(json.dumps(facts, indent=1) + "\n", "utf-8")
    print(f"recorded {Path(fb.__file__).parent} in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
