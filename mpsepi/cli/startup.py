"""Savings at start and exit, for a process that is the command's own. Imports are most of a small run's time."""

import atexit
import gc
import importlib
import importlib.metadata
import importlib.util
import math
import os
import re
import sys

from mpsepi.system.resources import HEADROOM, address_space, require_room_to_load

# SciPy imports NumPy's two without using them. Of its own, a run needs some only if it samples.
_SELDOM_IN_A_RUN = ("numpy.f2py", "numpy.testing", "scipy.ndimage", "scipy.optimize", "scipy.special")


def load_quickly(command: str, *, forward: bool) -> None:
    """Import a command's work. A program that has loaded NumPy before calling the command is left as it is.

    `forward` is for a run that is known to be no more than that. A scenario's may turn out to be a sweep.
    """
    if "numpy" in sys.modules:
        return
    _prepare_blas()
    if (forward or command not in ("run", "sweep")) and _xarray_seeks_dask():
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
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


def _prepare_blas() -> None:
    """BLAS reads these as it loads. OpenBLAS then reserves a buffer for each thread."""
    if sys.platform == "darwin":
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    if address_space().size < math.inf:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        require_room_to_load(spare=HEADROOM)


def _xarray_seeks_dask() -> bool:
    """Up to 2026.9 it imports an installed Dask just to see that no array is Dask's, and accepts a hidden one.

    Later ones fail on a hidden Dask. Nothing is hidden from a version that is not known to accept it.
    """
    try:
        return tuple(map(int, re.findall(r"\d+", importlib.metadata.version("xarray"))[:2])) <= (2026, 9)
    except importlib.metadata.PackageNotFoundError:
        return False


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
