"""What the numerical code needs of the machine: array types, the compiler, memory and BLAS threads."""

import contextlib
import functools
import gc
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
import psutil
import scipy.linalg  # noqa: F401  Loads the BLAS that numba calls, so that the thread controller finds it.
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from mpsepi.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **overrides: bool) -> _Function:
    """Compile with numba and cache on disk.

    Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their meaning, because
    divergence is noticed through them. Numba's cache misses edits to a callee in another file, so a module that
    calls such kernels names their modules in `CALLS`, and a digest of those goes into the cache's file names.
    """
    if callees := function.__globals__.get("CALLS"):
        function.__qualname__ += "_" + _digest(callees)
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    options.update(overrides)
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # There is nowhere to write a cache.
        return cast(_Function, numba.njit(**options)(function))


@functools.cache
def _digest(modules: tuple[ModuleType, ...]) -> str:
    return f"{zlib.crc32(b''.join(Path(str(module.__file__)).read_bytes() for module in modules)):08x}"


def leaf(function: _Function) -> _Function:
    """A kernel that neither makes nor returns an array. It skips reference counting, which can cost half its time."""
    return kernel(function, _nrt=False)


@contextlib.contextmanager
def few_collections() -> Iterator[None]:
    """Searching millions of new rows for garbage finds none, and takes a third of the time to read them."""
    before = gc.get_threshold()
    gc.set_threshold(10_000_000, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> int:
    return int(psutil.virtual_memory().available)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, a request for `size` bytes that the machine cannot meet."""
    if size > (free := free_memory()):
        raise InputError(f"{what} needs {size / 2**30:.3g} GiB of memory, and {free / 2**30:.3g} GiB is free. {remedy}")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Threads slow small matrices down. The user's own settings return on exit."""
    return cast(AbstractContextManager[Any], _thread_pools().limit(limits=1, user_api="blas"))
