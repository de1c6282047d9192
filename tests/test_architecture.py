"""Rules on the source that import-linter cannot state."""

import ast
import re

import pytest

from mpsepi.solvers.table import EVOLVE
from tests.shared import ROOT

SOURCES = {
    path.relative_to(ROOT / "mpsepi").as_posix(): path.read_text("utf-8") for path in (ROOT / "mpsepi").rglob("*.py")
}


@pytest.mark.parametrize(
    "pattern", [r"import_module\((?!\"jax\")", r"__import__", r"sys\.modules(\[.*\] =|\.(setdefault|update|pop))"]
)
def test_nothing_imports_by_a_string_or_patches_the_table_of_modules(pattern):
    assert [name for name, text in SOURCES.items() if re.search(pattern, text)] == []


def operands(comparison):
    for side in (comparison.left, *comparison.comparators):
        yield from getattr(side, "elts", [side])


def test_no_code_compares_the_name_of_a_method():
    found = {
        name
        for name, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Compare)
        and any(isinstance(part, ast.Constant) and part.value in tuple(EVOLVE) for part in operands(node))
    }
    assert found == set()


def test_every_folder_of_tests_is_one_of_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert {folder.as_posix() for folder in folders if not (ROOT / "mpsepi" / folder).is_dir()} == {
        "benchmarks",
        "calibration",
    }
