"""Holding BLAS to one thread during a call. A library keeps that setting for the whole process, or for each thread."""

import contextlib
import ctypes
import functools
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg  # Loads the BLAS that numba calls, so that the thread controller finds it.
from threadpoolctl import ThreadpoolController

from mpsepi.system.overlap import shared
from mpsepi.system.resources import HEADROOM, address_space, explaining_memory, require_address_space

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1  # Accelerate's BLAS_THREADING_SINGLE_THREADED.


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Around numerical work: threads slow small matrices down. The user's own settings return after the last call."""
    with explaining_memory(), _one_in_the_process(), _one_in(_libraries(process_wide=False)), _one_in_accelerate():
        _take_buffers()
        yield


@functools.cache
def _libraries(*, process_wide: bool) -> list[Any]:
    """Only OpenBLAS without OpenMP is known to be process-wide in every version of threadpoolctl."""
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [
        each for each in found if (each.internal_api == "openblas" and each.threading_layer != "openmp") == process_wide
    ]


@shared
def _one_in_the_process() -> contextlib.AbstractContextManager[None]:
    return _one_in(_libraries(process_wide=True))


@contextlib.contextmanager
def _one_in(libraries: list[Any]) -> Iterator[None]:
    """A call that finds one thread restores nothing, so overlapping calls end well whatever the setting's scope."""
    with contextlib.ExitStack() as undo:
        for library in libraries:
            if (before := library.get_num_threads()) not in (1, None):
                undo.callback(_set_threads, library, before)
                _set_threads(library, 1)
        yield


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # Newer threadpoolctl would now ignore every other thread, and one of those may be the last to end.
    getattr(library, "clear_controlling_thread", lambda: None)()


@functools.cache
def _accelerate() -> Any:
    """Apple's BLAS, which threadpoolctl does not know. Since macOS 15 it has a switch for each thread."""
    if sys.platform == "darwin":
        with contextlib.suppress(OSError):
            if hasattr(library := ctypes.CDLL(_ACCELERATE), "BLASSetThreading"):
                return library
    return None


@contextlib.contextmanager
def _one_in_accelerate() -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        if (library := _accelerate()) is not None:
            undo.callback(library.BLASSetThreading, library.BLASGetThreading())
            library.BLASSetThreading(_SINGLE_THREADED)
        yield


@functools.cache
def _take_buffers() -> None:
    """OpenBLAS maps a buffer at its first large product and keeps it. If there is no room then, it ends the process."""
    if address_space().size < math.inf:
        require_address_space(HEADROOM / 2, "linear algebra")
        square = np.ones((256, 256))
        scipy.linalg.blas.dgemm(1.0, square @ square, square)
