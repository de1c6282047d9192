"""Stochastic epidemics on networks by matrix product states, with a controlled error.

import networkx as nx
import mpsepi as me

run = me.evolve(me.SIS(tau=0.4, gamma=1), nx.path_graph(100), {"I": [50]}, times=[1, 2, 4], tol=1e-4)
run.marginals.sel(time=4, compartment="I"), run.error
"""

from typing import Any

import lazy_loader

from mpsepi.system.resources import explaining_memory, require_room_to_load

# The names are the imports in __init__.pyi. Each runs on first use, so that `mpsepi --help` loads no NumPy.
_load, _, _names = lazy_loader.attach_stub(__name__, __file__)
_LIGHT = ("__version__", "Accuracy", "AccuracyWarning", "DivergenceError", "InputError", "InputWarning")
__all__ = [name for name in _names if name != "__version__"]


def __getattr__(name: str) -> Any:
    if name in _names and name not in _LIGHT:
        require_room_to_load()
    with explaining_memory():
        if name == "presets":  # The loader takes these two for attributes of their packages.
            import mpsepi.model.presets
        elif name == "plots":
            import mpsepi.report.plots  # noqa: F401
        return _load(name)


def __dir__() -> list[str]:
    return sorted(_names)
