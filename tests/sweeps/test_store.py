import contextlib
import shutil
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.sweeps import store
from mpsepi.sweeps.store import Store, Unusable

FORMAT_1 = Path(__file__).parent / "format_1"
PAIR = nx.Graph([("ann", "bo", {"weight": 2})])
SAVED = {"model": me.SI(1), "graph": PAIR, "times": [0.5, 1], "sources": ["ann"], "parameters": {"tau": [0.25]}}
SAVED |= {"method": "gillespie", "runs": 10_000, "seed": 1, "tol": 0.05}


@pytest.fixture
def saved(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    return next(tmp_path.iterdir())


def test_a_store_of_format_1_is_still_read(no_cluster, saved):
    found = me.sweep(**SAVED, store=saved.parent).squeeze()
    assert found.reused and found.converged and found.seed > 0
    assert abs(found.marginals.sel(node="bo", compartment="I") - (1 - np.exp(-0.5 * found.time))).max() < found.error


def test_a_grown_grid_reuses_old_points(scheduler, saved):
    grown = SAVED | {"sources": ["bo", "ann"], "parameters": {"tau": [1, 0.25]}, "store": saved.parent}
    found, again = (me.sweep(**grown, scheduler=scheduler) for _ in range(2))
    assert found.reused.values.tolist() == [[False, False], [False, True]] and again.reused.all()
    assert again.drop_vars("reused").identical(found.drop_vars("reused"))


@pytest.mark.parametrize(
    "change",
    [
        {"graph": nx.Graph([("ann", "bo", {"weight": 2.5})])},
        {"weight": None},
        {"model": me.SIS(1, 1)},
        {"sources": {"ann": {"I": ["bo"]}}},
        {"times": [0.5, 2]},
        {"seed": 2},
        {"runs": 10_001},
        {"tol": 0.06},
        {"time_limit": 100},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_changed_input_is_computed_again(scheduler, saved, change):
    assert not me.sweep(**SAVED | change, store=saved.parent, scheduler=scheduler).reused.any()


def test_no_damage_changes_an_answer(saved):
    folder, whole = Store(saved.parent), saved.read_bytes()
    original = repr(folder.load(saved.stem, (2, 2, 2)))
    for place in range(0, len(whole), 3):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        with contextlib.suppress(Unusable):
            assert repr(folder.load(saved.stem, (2, 2, 2))) == original, place


@pytest.mark.parametrize("damage", ["cut", "empty", "pickled", "renamed", "newer"])
def test_an_unusable_file_is_computed_again(scheduler, saved, damage, monkeypatch):
    folder, marker = Store(saved.parent), saved.parent / "unpickled"
    answer = folder.load(saved.stem, (2, 2, 2))

    class Marker:
        def __reduce__(self):
            return Path.touch, (marker,)

    if damage == "pickled":
        np.savez(saved, about=np.array([Marker()]), marginals=answer.marginals)
    elif damage == "renamed":
        folder.save("other", answer)
        folder.path("other").replace(saved)
    elif damage == "newer":
        with monkeypatch.context() as patch:
            patch.setattr(store, "FORMAT", store.FORMAT + 1)
            folder.save(saved.stem, answer)
    else:
        saved.write_bytes(saved.read_bytes()[: 500 * (damage == "cut")])
    with pytest.warns(me.InputWarning, match="Computing 1 stored point again"):
        found = me.sweep(**SAVED, store=saved.parent, scheduler=scheduler)
    assert found.converged.all() and not found.reused.any() and not marker.exists()
    assert folder.load(saved.stem, (2, 2, 2)).seed == answer.seed


def test_times_that_were_not_reached_are_nan(no_cluster, saved):
    folder = Store(saved.parent)
    whole = folder.load(saved.stem, (2, 2, 2))
    first = {"marginals": whole.marginals[:1], "standard_error": whole.standard_error[:1]}
    folder.save(saved.stem, replace(whole, **first, converged=False, advice="Raise time_limit."))
    with pytest.warns(me.AccuracyWarning, match="1 of 1 point fell short.*Raise time_limit"):
        found = me.sweep(**SAVED, store=saved.parent)
    assert found.marginals.sel(time=0.5).notnull().all() and found.marginals.sel(time=1).isnull().all()
    assert found.expected_counts.sel(time=1).isnull().all()


def test_a_full_disk_loses_no_answer(scheduler, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(me.InputWarning, match="No space left"):
        assert me.sweep(**SAVED, store=tmp_path, scheduler=scheduler).converged.all()
    assert not list(tmp_path.iterdir())
