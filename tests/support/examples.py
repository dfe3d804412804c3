"""Runs the examples of a Markdown page as a reader would, but in this process."""

import contextlib
import re
import shlex
import textwrap
from pathlib import Path

from fastbilevel.cli import main

FENCED_BLOCK = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
_SHELL_STEP = re.compile(
    r"^cat > (?P<file>\S+) <<'?(?P<end>\w+)'?\n(?P<text>(?s:.*?))^(?P=end)$"
    r"|^fastbilevel (?P<command>.*)",
    re.MULTILINE,
)


def run_page(page):
    """Run the `python` and `sh` blocks in order, and return the names that they define."""
    text, names = page.read_text("utf-8"), {"__name__": "example"}
    for block in FENCED_BLOCK.finditer(text):
        language, code = block[2], textwrap.dedent(block[3])
        if language == "python":
            # Blank lines in front make a traceback point into the page.
            exec(compile("\n" * text.count("\n", 0, block.start(3)) + code, page, "exec"), names)
        elif language == "sh":
            run_shell(code)
    return names


def run_shell(code):
    """Write the here-documents and run the `fastbilevel` commands. Other lines are set-up."""
    for step in _SHELL_STEP.finditer(code.replace("\\\n", " ")):
        if step["file"]:
            Path(step["file"]).write_text(step["text"], "utf-8")
            continue
        words = shlex.split(step["command"].partition(" | ")[0], comments=True)
        with contextlib.ExitStack() as stack:
            if words[-2:-1] == [">"]:
                *words, _, name = words
                file = stack.enter_context(Path(name).open("w", encoding="utf-8"))
                stack.enter_context(contextlib.redirect_stdout(file))
            try:
                status = main(words)
            except SystemExit as stop:
                status = stop.code
        assert status == 0, f"fastbilevel {step['command']}"
