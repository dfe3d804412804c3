"""Run the pages that show output or pictures, and renew both: `make outputs`.

A picture in `docs/images` is renewed when an example writes a file of its name.
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image

import fastbilevel as fb
from tests.support.examples import ROOT, run_page


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fb.demo_data("demo")
        shutil.copytree(ROOT / "data", "data")
        text = run_page(page)
        page.write_text(text, "utf-8")
        for picture in Path().glob("*.png"):
            if f"images/{picture})" in text:
                small = Image.open(picture).convert("RGB").quantize(dither=Image.Dither.NONE)
                small.save(ROOT / "docs" / "images" / picture, optimize=True)


if __name__ == "__main__":
    named = [Path(name).resolve() for name in sys.argv[1:]]
    for page in named or [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        if any(sign in page.read_text("utf-8") for sign in ('title="Output"', "images/")):
            print(page.relative_to(ROOT))
            refresh(page)
