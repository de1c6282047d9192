"""The first of two calls ends while the second goes on, and both their threads live on, as a pool's do."""

import gc
import logging
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info

from mpsepi.machine import few_collections, one_blas_thread
from mpsepi.system import blas
from mpsepi.system.overlap import ignoring


def overlapping(change, look):
    """What the second thread sees once the first call has ended, and what each sees at the end."""
    first, second = change(), change()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        during = other.submit(look).result()
        other.submit(second.__exit__, None, None, None).result()
        return during, one.submit(look).result(), other.submit(look).result()


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.skipif(not blas._libraries(process_wide=True), reason="needs OpenBLAS")
def test_blas_keeps_one_thread_until_the_last_call_ends_and_then_has_the_users_again():
    with ThreadpoolController().limit(limits=3, user_api="blas"), one_blas_thread():
        assert blas_threads() == {1}
    libraries = {library: library.num_threads for library in blas._libraries(process_wide=True)}
    try:
        for library in libraries:
            blas._set_threads(library, 3)
        assert overlapping(one_blas_thread, blas_threads) == ({1}, {3}, {3})
    finally:
        for library, count in libraries.items():
            blas._set_threads(library, count)


@pytest.mark.parametrize("scope", [threading.local, types.SimpleNamespace])
def test_a_mock_blas_of_unknown_scope_gets_its_threads_back(monkeypatch, scope):
    setting = scope()
    library = types.SimpleNamespace(
        get_num_threads=lambda: getattr(setting, "count", 4), set_num_threads=lambda n: setattr(setting, "count", n)
    )
    monkeypatch.setattr(blas, "_libraries", lambda process_wide: [] if process_wide else [library])
    assert overlapping(one_blas_thread, library.get_num_threads)[1:] == (4, 4)


def test_a_mock_accelerate_is_switched_in_each_calling_thread(monkeypatch):
    setting = threading.local()
    library = types.SimpleNamespace(
        BLASGetThreading=lambda: getattr(setting, "mode", 0), BLASSetThreading=lambda n: setattr(setting, "mode", n)
    )
    monkeypatch.setattr(blas, "_accelerate", lambda: library)
    assert overlapping(one_blas_thread, library.BLASGetThreading) == (1, 0, 0)


def test_the_garbage_collector_gets_its_threshold_back():
    before = gc.get_threshold()
    during, *after = overlapping(few_collections, gc.get_threshold)
    assert during[0] > before[0] and after == [before, before]


def test_dask_gets_its_log_level_back():
    from mpsepi.sweeps.local import _unlogged

    logging.getLogger("distributed").addHandler(handler := logging.NullHandler(logging.INFO))
    try:
        assert overlapping(_unlogged, lambda: handler.level) == (logging.CRITICAL, logging.INFO, logging.INFO)
    finally:
        logging.getLogger("distributed").removeHandler(handler)


def is_heard():
    try:
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
    except RuntimeWarning:
        return True
    return False


@pytest.mark.filterwarnings("error")
def test_warnings_are_ignored_only_in_the_thread_that_asks_and_only_meanwhile():
    before = list(warnings.filters)
    assert overlapping(ignoring, is_heard) == (False, True, True) and warnings.filters == before
    with ignoring(RuntimeWarning), ThreadPoolExecutor(1) as other:
        assert not is_heard() and other.submit(is_heard).result()
    with ignoring(UserWarning), ignoring(message="Glyph"), ignoring(module="openpyxl"):
        assert is_heard()
