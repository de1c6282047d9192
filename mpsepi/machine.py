"""What the numerical code needs of the machine: array types, the compiler, memory and BLAS threads."""

import contextlib
import functools
import gc
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from mpsepi.system.blas import one_blas_thread as one_blas_thread
from mpsepi.system.overlap import shared
from mpsepi.system.resources import cores as cores
from mpsepi.system.resources import explaining_memory
from mpsepi.system.resources import free_memory as free_memory
from mpsepi.system.resources import require_memory as require_memory

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]

_Function = TypeVar("_Function", bound=Callable[..., Any])


_COMPILER = event.TimingListener()
event.register("numba:compiler_lock", _COMPILER)


def compile_seconds() -> float:
    """How long this process has spent compiling kernels, or loading them from the cache."""
    return float(_COMPILER.duration) if _COMPILER.done else 0.0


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
    """Around a reader. Searching millions of new rows for garbage finds none, and takes a third of the time."""
    with explaining_memory(), _high_threshold():
        yield


@shared
@contextlib.contextmanager
def _high_threshold() -> Iterator[None]:
    before = gc.get_threshold()
    gc.set_threshold(10_000_000, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
