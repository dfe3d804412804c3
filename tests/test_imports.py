"""Imports run one way, inside functions too, and no folder is crowded."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = {"fastbilevel": ROOT, "fastbilevel_kernels": ROOT / "kernels"}
# From low to high. Parts joined by | do not import each other.
LEVELS = {
    "fastbilevel": """errors extras|progress units inputs io.atomic io.arrays io.tables|io.plumes
        io.output dispersion|disc survey problem rates search uncertainty sources|network plots
        samples cli __main__""",
    "fastbilevel_kernels": """jit|status weights runtime follower
        leader|rates|dispersion|geometry|flow|network sources""",
}


def modules(package, root=None):
    root = root or FOLDERS[package]
    for path in sorted((root / package).rglob("*.py")):
        yield ".".join(path.relative_to(root).with_suffix("").parts), path


MODULES = {name: path for package in FOLDERS for name, path in modules(package)}


def imports(path):
    """Every module that a file names in an import, wherever the statement stands."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def part_and_level(module):
    package, _, rest = module.partition(".")
    for level, parts in enumerate(LEVELS[package].split()):
        for part in parts.split("|"):
            if f"{rest}.".startswith(f"{part}."):
                return part, level
    raise AssertionError(f"{module} has no place in LEVELS")


@pytest.mark.parametrize("package", FOLDERS)
def test_a_folder_imports_only_from_lower_levels(package):
    upwards = []
    for name, path in modules(package):
        if name in (f"{package}.__init__", f"{package}.io.__init__"):
            continue
        part, level = part_and_level(name)
        for other in imports(path):
            if other.startswith(f"{package}."):
                other_part, other_level = part_and_level(other)
                if other_part != part and other_level >= level:
                    upwards.append(f"{name} imports {other}")
    assert upwards == []


def test_no_module_imports_itself_by_any_path():
    graph = {name: set(imports(path)) & set(MODULES) for name, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_kernels_spell_their_imports_as_the_compile_cache_follows_them():
    # Any other spelling would leave stale machine code in the cache after an edit.
    for name, path in modules("fastbilevel_kernels"):
        followed = re.findall(r"(?m)^from (fastbilevel_kernels\.[\w.]+) import", path.read_text())
        ours = {other for other in imports(path) if other.startswith("fastbilevel")}
        assert ours == set(followed) <= set(MODULES), name


def test_benchmarks_and_tests_meet_only_in_support_and_studies():
    for name, path in [*modules("bench", ROOT), *modules("tests", ROOT)]:
        for other in imports(path):
            if other.split(".")[0] == "tests":
                assert other.startswith("tests.support"), f"{name} imports {other}"
            if other.split(".")[0] == "bench":
                assert name.startswith(("bench.", "tests.studies.")), f"{name} imports {other}"


def test_no_source_folder_holds_over_twenty_modules():
    counts = Counter(path.parent for path in MODULES.values())
    assert {folder: count for folder, count in counts.items() if count > 20} == {}
