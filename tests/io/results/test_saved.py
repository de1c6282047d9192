import datetime
import errno
import json
import os
import shutil
from fractions import Fraction
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mpsepi as me
from mpsepi.model.shapes import Ramp, Wave
from tests.oracle import sir_case

LABELS = [(0, "a"), "Ana María", 7, "7\0", 2.5]
LINE = nx.path_graph(LABELS)
SIR, START, TIMES = me.SIR(0.8, 0.4), {"I": [(0, "a")]}, [0, 1, 2]
SEEN = [(1, 7, ["I", "R"]), me.Test(2, 2.5, False, 0.9), me.Count(2, "I", (1, None)), (0.5, {"7\0": "S"})]
FORMAT_1 = Path(__file__).parents[1] / "result_format_1.nc"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


@pytest.fixture(scope="module")
def run():
    return me.evolve(SIR, LINE, START, TIMES, tol=1e-5)


def again(result, path, **options):
    result.save(path, **options)
    return me.load(path)


def assert_same(loaded, run):
    xr.testing.assert_identical(loaded.marginals, run.marginals)
    xr.testing.assert_identical(loaded.diagnostics, run.diagnostics)
    for name in ("error", "converged", "advice", "verdict", "settings", "seconds", "initial", "choice"):
        assert getattr(loaded, name) == getattr(run, name), name
    assert isinstance(loaded, me.Run) and (repr(loaded), repr(loaded.model)) == (repr(run), repr(run.model))
    for time in run.state_times:
        assert np.array_equal(loaded.state(time).to_dense(), run.state(time).to_dense())
        assert loaded.state(time).error == run.state(time).error


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "exact"},
        {"method": "auto"},
        {"method": "gillespie", "tol": 0.05, "seed": 1},
        {"method": "pair"},
        {"dt": 0.1, "max_bond": 2, "order": LABELS[::-1]},
    ],
    ids=str,
)
def test_a_run_by_any_method_comes_back_as_it_was_and_can_be_saved_again(path, options):
    run = me.evolve(SIR, LINE, START, TIMES, **options)
    assert_same(loaded := again(again(run, path), path), run)
    assert list(map(type, loaded.marginals.indexes["node"])) == list(map(type, LABELS))
    assert (
        (loaded.standard_error is None)
        if run.standard_error is None
        else loaded.standard_error.equals(run.standard_error)
    )


def test_plain_xarray_opens_it(path):
    (run := me.evolve(SIR, nx.path_graph(["Ana María", "李", "007"]), {"I": ["李"]}, TIMES)).save(path)
    with xr.open_dataset(path, group="diagnostics") as diagnostics, xr.open_dataset(path) as plain:
        xr.testing.assert_equal(plain.marginals, run.marginals)
        assert (plain.format_version, plain.mpsepi_version, plain.error) == (1, me.__version__, run.error)
        assert '"tol": 0.001' in plain.settings and "tau=0.8" in plain.model and "李" in plain.initial
        assert np.array_equal(diagnostics.bonds, run.diagnostics.bonds)


def test_a_loaded_run_can_be_conditioned_and_continued(run, path):
    loaded = again(run, path)
    path.unlink()
    exact = sir_case(LINE, 0.8, 0.4, [(0, "a")], [3]).marginals
    later = me.evolve(loaded.model, loaded.network, loaded.state(2), 1, tol=1e-4)
    np.testing.assert_allclose(later.marginals, exact, atol=1e-4)
    given = loaded.state(2).condition({"7\0": "I"})
    assert given.probability({7: "S"}) == pytest.approx(0, abs=1e-4)  # The infection came by way of 7.
    assert np.array_equal(again(given, path).to_dense(), given.to_dense()) and me.load(path)._doubt == given._doubt
    assert np.isinf(loaded.state(2).count_distribution("I").error).all()


def test_every_kind_of_input_asks_the_same_question_again(path):
    home, work = nx.path_graph(4), nx.DiGraph([(0, 3, {"hours": 2}), (1, 3, {"hours": 0.5})])
    nx.set_node_attributes(home, dict(enumerate("abab")), "kind")
    visits = me.Contacts.from_rows([(0.2, 0.7, 2, 0)], until=1).repeated()
    network = me.Layers(home=home, work=me.Schedule.every(0.5, [work, home], repeat=True), visits=visits)
    tau = me.Layers(home=me.by_attribute("kind", {"a": 1, "b": 0.5}), work=me.Schedule({0: 1, 1: 0.2}), visits=3)
    model = me.SIR(tau, dict.fromkeys(home, 0.3)).with_stages(I=2).with_pulses(me.Pulse(1, "S -> R", 0.5, [3]))
    with pytest.warns(me.InputWarning, match="hours"):
        run = me.evolve(model, network, {"I": iter([0]), "R": {2: 0.1}}, TIMES, method="exact", weight="hours")
    home.add_edge(0, 2)
    for each in (run, again(run, path)):
        repeated = me.evolve(each.model, each.network, each.initial, each.times, **each.settings)
        np.testing.assert_allclose(repeated.marginals, run.marginals, atol=1e-13)
    expanded = me.evolve(me.SIR(1, 1).with_stages(I=2).expanded(), home, {"I_1": [0]}, 1, method="exact")
    assert again(expanded, path).model.reactions == expanded.model.reactions


def test_a_posterior_keeps_its_evidence_and_its_sources(path):
    post = me.infer(SIR, LINE, me.one_of("I"), iter(SEEN), [1, 2])
    assert_same(loaded := again(post, path), post)
    assert loaded.observations == SEEN and loaded.log_likelihood == post.log_likelihood
    assert loaded.sources.equals(post.sources) and loaded.credible_sources() == post.credible_sources()
    assert loaded.filtered.equals(post.filtered) and loaded.prior_sources.equals(post.prior_sources)
    assert np.array_equal(loaded.filtered_state(1).to_dense(), post.filtered_state(1).to_dense())
    np.testing.assert_allclose(loaded.prior.marginals, post.prior.marginals, atol=1e-12)


def test_watched_values_a_state_as_start_and_a_steady_state_survive(path):
    steady = me.quasi_stationary(me.SIS(1, 1), LINE)
    loaded = again(steady, path)
    assert loaded.decay_rate.error == steady.decay_rate.error and loaded.converged
    watch = {"counts": lambda state: state.count_distribution("I"), 4: lambda state: state.covariance("I")}
    run = me.evolve(me.SIS(1, 1), LINE, steady, 1, watch=watch, method="exact")
    for name, table in (loaded := again(run, path)).watched.items():
        xr.testing.assert_identical(table, run.watched[name])
    assert set(loaded.watched) == set(watch) and np.array_equal(loaded.initial.to_dense(), steady.to_dense())


def test_a_function_is_not_saved_and_the_model_says_so(path):
    loaded = again(me.evolve(me.SI(lambda time: time), LINE, START, 1), path)
    with pytest.raises(me.InputError, match="Python function <lambda>"):
        me.evolve(loaded.model, loaded.network, loaded.initial, 1)


def test_some_states_can_be_left_out(run, path):
    loaded = again(run, path, states=[2])
    assert loaded.state_times.tolist() == [2]
    with pytest.raises(me.InputError, match="time 1 was not saved: the file holds those at 2 only"):
        loaded.state(1)
    assert not len(again(run, path, states=False).state_times)


PLAIN = st.integers() | st.text() | st.floats(allow_nan=False) | st.dates() | st.binary()


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.recursive(PLAIN, lambda x: st.tuples(x, x) | st.frozensets(x), max_leaves=4),
        min_size=1,
        max_size=4,
        unique=True,
    )
)
def test_any_labels_survive(path, labels):
    loaded = again(me.evolve(me.SI(1), nx.path_graph(labels), {"I": 0.5}, 1, method="exact"), path)
    assert loaded.state(1).nodes == labels == list(loaded.network) == list(loaded.marginals.indexes["node"])


def test_a_failed_save_leaves_the_earlier_file_whole(run, path, monkeypatch):
    run.save(path)
    before = path.read_bytes()
    with pytest.raises(me.InputError, match="cannot be saved"):
        me.evolve(me.SI(1), nx.path_graph([datetime.timedelta(1), 2]), {"I": [2]}, 1).save(path)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(me.InputError, match=r"No space left on device.*unchanged"):
        run.save(path, states=False)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before


def test_a_file_that_is_cut_short_or_altered_is_refused(run, path):
    run.save(path)
    whole = path.read_bytes()
    for size in (0, 5, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(me.InputError, match="cut short"):
            me.load(path)
    path.write_bytes(whole.replace(run.marginals.values[2, 1, 1].tobytes(), np.float64(0.5).tobytes()))
    with pytest.raises(me.InputError, match="damaged"):
        me.load(path)


def test_a_block_that_reads_as_zeros_is_noticed(run, path):
    """So HDF5 reads one whose index is damaged, and its own checksum of zeros holds."""
    for name in ("marginals", "time", "store/floats", "store/integers"):
        run.save(path)
        with h5py.File(path, "r+") as file:
            file[name][...] = 0
        with pytest.raises(me.InputError, match=r"damaged.*checksum"):
            me.load(path)


def test_other_readers_get_strict_json_distinct_labels_watched_values_and_no_folder(path):
    labels, table = [1, "1", Fraction(1, 3), pd.Timestamp("2020", tz="UTC")], path.with_name("seen.csv")
    table.write_text("time,node,result\n1,*,I=1..\n")
    watch = {"ill": lambda state: state.probability({1: "I"})}
    seen = [*me.read_observations(table), (0.5, snapshot := {"1": "I"})]
    post = me.infer(SIR, nx.path_graph(labels), {"I": [1]}, seen, [1], dt=0.25, max_bond=9, watch=watch)
    snapshot["1"] = "S"
    loaded = again(post, path)
    assert loaded.state(1).nodes == labels and loaded.observations[1] == (0.5, {"1": "I"})
    with h5py.File(path) as file:
        record = file["store/record"][()].tobytes().decode()
    assert json.loads(record, parse_constant=pytest.fail) and "seen.csv" in record and path.parent.name not in record
    with xr.open_dataset(path) as plain, xr.open_dataset(path, group="watched_0") as watched:
        assert plain.indexes["node"].is_unique and watched.attrs["name"] == "ill"
        assert watched.value.item() == post.watched["ill"].item()


def test_newer_and_foreign_files_are_refused(run, path):
    def altered(change):
        run.save(path)
        with h5py.File(path, "r+") as file:
            change(file)
        return path

    with pytest.raises(me.InputError, match=r"format 2.*Upgrade"):
        me.load(altered(lambda file: file.attrs.update(format_version=2)))
    with pytest.raises(me.InputError, match="elsewhere"):
        me.load(altered(lambda file: file.update(other=h5py.ExternalLink("other.nc", "/"))))
    with pytest.raises(me.InputError, match="GiB of memory"):
        me.load(altered(lambda file: file.create_dataset("vast", (10**14,), float, chunks=True)))
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(me.InputError, match="not a result"):
        me.load(path)
    with pytest.raises(me.InputError, match="not a result"):
        me.load(__file__)


def test_format_1_opens_whole(path):
    """The file is from this module, run as a script at the commit that made the format. It is never renewed."""
    post, fresh = me.load(shutil.copy(FORMAT_1, path)), sample_posterior(method="exact")
    for ours, exact in ((post.marginals, fresh.marginals), (post.filtered, fresh.filtered)):
        xr.testing.assert_allclose(ours, exact, atol=1e-3)
    np.testing.assert_allclose(post.state(2).to_dense(), fresh.state(2).to_dense(), atol=1e-3)
    np.testing.assert_allclose(post.watched["ill"], fresh.watched["ill"], rtol=1e-2)
    assert post.observations == fresh.observations and post.sources.index[0] == fresh.sources.index[0]
    repeated = me.infer(post.model, post.network, post.initial, post.observations, post.times, method="exact")
    xr.testing.assert_allclose(repeated.marginals, fresh.marginals, atol=1e-12)


def sample_posterior(**options):
    nx.set_node_attributes(line := LINE.copy(), 0.4, "gamma")
    visits = me.Contacts.from_rows([(0.2, 0.7, 7, 2.5)], until=2)
    network = me.Layers(home=line, work=me.Schedule.every(1, [nx.Graph([(7, (0, "a"))]), line]), visits=visits)
    tau = me.Layers(home=Wave(0.8, 0.2, 2, 0), work=Ramp((0, 2), (0.5, 0)), visits=me.Schedule({0: 1, 1: 0}))
    model = me.SIR(tau, me.by_attribute("gamma")).with_stages(I=2).with_pulses(me.Pulse(1.5, "S -> R", 0.1))
    seen = [*SEEN, me.PooledTest(2, [7, "Ana María"], True, 0.9)]
    watch = {"ill": lambda state: state.probability({7: "I"})}
    return me.infer(model, network, me.one_of("I"), seen, [1, 2], watch=watch, **options)


if __name__ == "__main__":
    sample_posterior().save(FORMAT_1)
