"""A message must name an argument as its reader writes it: as a keyword, a flag or a key."""

import ast
import re

from tests.shared import ROOT

BARE = re.compile(r'(?<![\w"-])(time_limit|max_bond|time_unit|tol|dt)\b(?!")|\bmethod="')
ONLY_IN_PYTHON = ("gives marginals only", "The run has no bonds")


def sentences(path):
    tree = ast.parse(path.read_text("utf-8"))
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in docstrings:
            yield from [node.value] * (" " in node.value)


def test_no_message_spells_a_shared_argument_by_hand():
    found = [
        f"{path.name}: {text}"
        for path in (ROOT / "mpsepi").rglob("*.py")
        for text in sentences(path)
        if BARE.search(text) and not any(each in text for each in ONLY_IN_PYTHON)
    ]
    assert found == [], "Use named or setting from mpsepi.errors."
