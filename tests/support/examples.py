"""Runs the examples of a Markdown page as a reader would, but in this process."""

import contextlib
import io
import re
import runpy
import shlex
import textwrap
from pathlib import Path
from unittest import mock

from fastbilevel.cli import main

ROOT = Path(__file__).resolve().parents[2]
FENCED_BLOCK = re.compile(r"^( *)```([^\n]*)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
_OUTPUT = 'text title="Output"'
_SHELL_STEP = re.compile(
    r"^cat > (?P<file>\S+) <<'?(?P<end>\w+)'?\n(?P<text>(?s:.*?))^(?P=end)$"
    r"|^python (?P<script>examples/.*)"
    r"|^fastbilevel (?P<command>.*)",
    re.MULTILINE,
)


def run_page(page):
    """Run the `python` and `sh` blocks in order. Return the page with each output as it is now."""
    text, names, printed = page.read_text("utf-8"), {"__name__": "example"}, ""

    def run_block(block):
        nonlocal printed
        if block[2] == _OUTPUT:
            return f"```{_OUTPUT}\n{printed}```"
        language = block[2].partition(" ")[0]
        code = textwrap.dedent(block[3])
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if language == "python":
                # Blank lines in front make a traceback point into the page.
                code = "\n" * text.count("\n", 0, block.start(3)) + code
                exec(compile(code, page, "exec"), names)
            elif language == "sh":
                run_shell(code)
        printed = output.getvalue()
        return block[0]

    return FENCED_BLOCK.sub(run_block, text)


def run_shell(code):
    """Write the here-documents, run `fastbilevel` and `examples/`. Other lines are set-up."""
    for step in _SHELL_STEP.finditer(code.replace("\\\n", " ")):
        if step["file"]:
            Path(step["file"]).write_text(step["text"], "utf-8")
            continue
        if step["script"]:
            words = shlex.split(step["script"], comments=True)
            with mock.patch("sys.argv", words):
                runpy.run_path(str(ROOT / words[0]), run_name="__main__")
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
