import pytest

from mpsepi.solvers.components import solve


@pytest.fixture
def in_parts(monkeypatch):
    """Even a network that is small enough for a dense reference is taken apart."""
    for name in ("_TINY", "_QUICK_MPS", "_QUICK_EXACT"):
        monkeypatch.setattr(solve, name, 0)
