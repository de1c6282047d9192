"""Savings at start and exit, for a process that is the command's own. Imports are most of a small run's time."""

import atexit
import gc
import math
import os
import sys

from mpsepi.system.resources import HEADROOM, address_space, require_room_to_load


def load_libraries(*, for_plots: bool) -> None:
    """Those that the commands share. A program that has loaded NumPy before calling the command is left as it is."""
    if "numpy" in sys.modules:
        return
    _prepare_blas()
    # What imports make lives as long as the process, so searching it for garbage finds none.
    gc.disable()
    try:
        import xarray as xr

        import mpsepi.cli.job

        if for_plots:
            import mpsepi.report.overview  # noqa: F401

            xr.DataArray([0.0])  # xarray imports an installed Dask as it makes its first array.
    finally:
        gc.freeze()
        gc.set_threshold(20_000)  # numba and h5py import much more on their first use.
        gc.enable()
    atexit.register(gc.freeze)


def _prepare_blas() -> None:
    """BLAS reads these as it loads. OpenBLAS then reserves a buffer for each thread."""
    if sys.platform == "darwin":
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    if address_space().size < math.inf:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        require_room_to_load(spare=HEADROOM)
