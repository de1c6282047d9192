"""The benchmarks are not run by the tests, so a rename could break them unnoticed."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

SCRIPTS = sorted(path for path in Path(__file__).parent.glob("*.py") if not path.name.startswith(("_", "test_")))
OWN = ("mpsepi", "tests", "examples")


def imports(name):
    """False if it needs a rival, which need not be installed."""
    try:
        return bool(importlib.import_module(name))
    except ModuleNotFoundError as cause:
        if cause.name.partition(".")[0] in OWN:
            raise
        return False


def imported(tree):
    """By their local names, what is imported from this project anywhere, as in a function that is called late."""
    names = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in (each for each in node.names if each.name.partition(".")[0] in OWN):
                module, root = importlib.import_module(alias.name), alias.name.partition(".")[0]
                names[alias.asname or root] = module if alias.asname else importlib.import_module(root)
        elif isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] in OWN:
            module = importlib.import_module(node.module)
            for alias in node.names:
                is_module = hasattr(module, "__path__") and not hasattr(module, alias.name)
                if not is_module or imports(f"{node.module}.{alias.name}"):
                    names[alias.asname or alias.name] = getattr(module, alias.name)
    return names


def resolved(node, names):
    """What a dotted name stands for, if it leads through this project's modules and classes."""
    if isinstance(node, ast.Name):
        return names.get(node.id)
    owner = resolved(node.value, names) if isinstance(node, ast.Attribute) else None
    return getattr(owner, node.attr) if inspect.ismodule(owner) or inspect.isclass(owner) else None


def check_names(source):
    """Every name must exist, and every call must fit its signature. A name that the script rebinds is left out."""
    nodes = list(ast.walk(tree := ast.parse(source)))
    rebound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    rebound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    names = {name: value for name, value in imported(tree).items() if name not in rebound}
    for node in nodes:
        resolved(node, names)
        if isinstance(node, ast.Call) and callable(called := resolved(node.func, names)):
            plain = [each for each in node.args if not isinstance(each, ast.Starred)]
            keywords = {each.arg: None for each in node.keywords if each.arg}
            whole = (len(plain), len(keywords)) == (len(node.args), len(node.keywords))
            if not (inspect.isclass(called) and issubclass(called, BaseException)):
                signature = inspect.signature(called)
                (signature.bind if whole else signature.bind_partial)(*plain, **keywords)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_script_imports_and_uses_only_names_that_exist(script):
    imports(f"tests.benchmarks.{script.stem}")
    check_names(script.read_text("utf-8"))


@pytest.mark.parametrize(
    ("source", "error"),
    [
        ("def late():\n    from mpsepi.runs.run import Gone", AttributeError),
        ("from mpsepi.state.mps import algebra\nalgebra.gone([])", AttributeError),
        ("import mpsepi as me\nme.evolve(1, 2, 3, 4, gone=5)", TypeError),
        ("from mpsepi.runs.clock import Clock\nClock(1)", TypeError),
    ],
)
def test_a_rename_is_noticed(source, error):
    with pytest.raises(error):
        check_names(source)
