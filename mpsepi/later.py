"""How an object saves and shows itself although that work lies in a layer above its own.

The function is looked up when the method is called. So computing never loads a file format or a plotting library,
and nothing below `io` and `report` depends on what they do.
"""

import importlib
from collections.abc import Callable
from typing import Any, cast


def later(module: str, name: str) -> Callable[..., Any]:
    return cast(Callable[..., Any], getattr(importlib.import_module(f"mpsepi.{module}"), name))


class Shown:
    """In a notebook, the object appears as a table and a picture."""

    def _repr_html_(self) -> str:
        return str(later("report.notebook", "as_html")(self))
