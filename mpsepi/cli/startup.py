"""Savings at start and exit, for a process that is the command's own. Imports are most of a small run's time."""

import atexit
import gc
import importlib
import importlib.util
import sys
import warnings

# SciPy imports NumPy's two without using them. Of its own, a run needs some only if it samples.
_SELDOM_IN_A_RUN = ("numpy.f2py", "numpy.testing", "scipy.ndimage", "scipy.optimize", "scipy.special")


def load_quickly(command: str, *, forward: bool) -> None:
    """Import a command's work. A program that has loaded NumPy before calling the command is left as it is.

    `forward` is for a run that is known to be no more than that. A scenario's may turn out to be a sweep.
    """
    if "numpy" in sys.modules:
        return
    if forward or command not in ("run", "sweep"):
        # Where Dask is installed, xarray imports it just to see that no array is Dask's.
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
    # No plot is in three dimensions, and Matplotlib does without them.
    sys.modules.setdefault("mpl_toolkits.mplot3d", None)  # type: ignore[arg-type]
    warnings.filterwarnings("ignore", "Unable to import Axes3D")
    # What imports make lives as long as the process, so searching it for garbage finds none.
    gc.disable()
    try:
        for name in _SELDOM_IN_A_RUN if forward else ():
            _import_on_first_use(name)
        importlib.import_module(f"mpsepi.cli.{command}")
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)


def _import_on_first_use(name: str) -> None:
    """Before Python 3.12 that first use must not come from two threads at once."""
    package, _, part = name.rpartition(".")
    parent = importlib.import_module(package)
    if name in sys.modules or (spec := importlib.util.find_spec(name)) is None or spec.loader is None:
        return
    spec.loader = importlib.util.LazyLoader(spec.loader)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    setattr(parent, part, module)
