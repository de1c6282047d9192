import sys
import threading
import warnings

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.sweeps.notes import noting
from tests.sweeps.labels import trapped

PATH, SIR = nx.path_graph(4), me.SIR(1, 0.5)
SAMPLED = {"method": "gillespie", "runs": 200, "tol": 0.5}


def test_each_point_is_the_run_that_evolve_makes(scheduler):
    other = nx.Graph([((0, 1), "x", {"hours": 3}), ("x", 2, {"hours": 0.5}), (2, 0)])
    nx.set_edge_attributes(path := PATH.copy(), 2, "hours")
    networks, reports = {"path": path, "other": other}, []
    options = {"tol": 1e-4, "weight": "hours"}
    grid = {"networks": networks, "sources": [2, 0], "parameters": {"gamma": np.array([2, 0.5]), "tau": [0.3]}}
    found = me.sweep(SIR, times=iter([2, 1]), **grid, **options, scheduler=scheduler, progress=reports.append)
    assert found.marginals.dims == ("network", "source", "gamma", "tau", "time", "node", "compartment")
    assert found.indexes["node"].tolist() == [0, 1, 2, 3, (0, 1), "x"]
    assert found.converged.all() and not found.failed.any() and (found.seconds > 0).all()
    assert [report.fraction for report in reports] == [done / 8 for done in range(9)]
    for name, source, gamma in [("path", 2, 2), ("path", 0, 0.5), ("other", 0, 2), ("other", 2, 0.5)]:
        run = me.evolve(me.SIR(0.3, gamma), networks[name], {"I": [source]}, [1, 2], **options)
        point = found.sel(network=name, source=source, gamma=gamma, tau=0.3)
        own = found.indexes["node"].get_indexer(run.marginals.indexes["node"])
        assert np.allclose(point.marginals[:, own], run.marginals, rtol=0, atol=1e-12)
        assert point.error == pytest.approx(run.error) and np.allclose(point.expected_counts, run.marginals.sum("node"))
        assert point.present.sum() == 4 and (point.marginals.notnull() == point.present).all()


def test_a_start_may_be_named_depend_on_the_network_or_be_a_state(scheduler):
    state = me.evolve(SIR, PATH, {"I": [0]}, 1, method="exact").state(1)
    starts = {"last": lambda graph: {"I": [max(graph)]}, "lazy": {"I": iter([3])}, "any": me.one_of("I"), "on": state}
    found = me.sweep(SIR, PATH, times=0, sources=starts, parameters={"tau": [1, 2]}, scheduler=scheduler)
    infected = found.marginals.sel(time=0, compartment="I", tau=2)
    assert np.allclose(infected, [[0, 0, 0, 1], [0, 0, 0, 1], [0.25] * 4, state.marginals().sel(compartment="I")])


def test_a_failed_point_is_nan_is_not_stored_and_spares_the_rest(scheduler, tmp_path):
    networks = {"huge": nx.path_graph(60), "fine": PATH, "broken": trapped("raise")}
    with pytest.warns(me.AccuracyWarning, match='2 of 3 points failed.*At network "huge": .*configurations'):
        found = me.sweep(
            SIR, None, {"I": [0]}, 1, networks=networks, method="exact", scheduler=scheduler, store=tmp_path
        )
    assert found.failed.values.tolist() == [True, False, True] and (found.converged != found.failed).all()
    assert found.failure.values.tolist()[1:] == ["", "MemoryError: no room"] and len(list(tmp_path.iterdir())) == 1
    for name in ("marginals", "expected_counts", "error", "seconds"):
        assert found[name][[0, 2]].isnull().all() and found[name][1].notnull().any()


def test_warnings_reach_the_user_once_and_again_from_the_store(scheduler, tmp_path):
    looped = nx.Graph([(0, 0), *nx.cycle_graph(5).edges])
    grid = {"networks": [looped, trapped("warn")], "parameters": {"tau": [1, 2]}, "scheduler": scheduler}
    for reused in (False, True):
        with pytest.warns() as caught:
            found = me.sweep(SIR, None, {"I": [0]}, 2, **grid, max_bond=2, tol=1e-6, store=tmp_path)
        assert [each.category for each in caught] == [me.InputWarning, RuntimeWarning, me.AccuracyWarning]
        assert {each.filename for each in caught} == {__file__} and (found.reused == reused).all()
        assert str(caught[1].message) == "At network 1, tau 1.0 and 1 other point: overflow on the worker"
        assert "max_bond" in found.advice[0, 0].item() and not found.converged[0].any() and found.error[0, 0] > 1e-6


def test_threads_of_one_worker_keep_their_warnings_apart():
    both, seen, before = threading.Barrier(2, timeout=30), {}, warnings.showwarning

    def work(name):
        with noting() as seen[name]:
            both.wait()
            warnings.warn(name, me.InputWarning, stacklevel=1)
            both.wait()

    threads = [threading.Thread(target=work, args=(name,)) for name in "ab"]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert seen == {name: [("InputWarning", name)] for name in "ab"} and warnings.showwarning is before


def test_workers_in_this_process_leave_its_warning_filters_alone(scheduler):
    before = list(warnings.filters), warnings.showwarning
    me.sweep(SIR, PATH, {"I": [0]}, 1, parameters={"tau": range(40)}, method="exact", scheduler=scheduler)
    assert (warnings.filters, warnings.showwarning) == before


def test_a_plain_run_has_no_error(scheduler):
    found = me.sweep(SIR, PATH, times=1, sources=PATH.nodes, dt=0.5, max_bond=2, scheduler=scheduler)
    assert found.error.isnull().all() and not (found.converged | found.failed).any() and found.source.size == 4


def test_a_seed_belongs_to_its_point_in_any_grid(scheduler):
    def sampled(taus, seed):
        return me.sweep(SIR, PATH, {"I": [0]}, 1, parameters={"tau": taus}, seed=seed, **SAMPLED, scheduler=scheduler)

    first, second, other, free = sampled([1, 2], 5), sampled([3, 2], 5), sampled([2], 6), sampled([2], None)
    assert first.marginals.sel(tau=2).equals(second.marginals.sel(tau=2))
    assert len({*first.seed.values, *second.seed.values, other.seed.item(), free.seed.item()}) == 5
    for point in (first.sel(tau=2), free.sel(tau=2)):
        run = me.evolve(me.SIR(2, 0.5), PATH, {"I": [0]}, 1, seed=point.seed.item(), **SAMPLED)
        assert np.array_equal(run.marginals, point.marginals)
        assert np.array_equal(run.standard_error, point.standard_error)


def test_the_users_own_client_stays_open(scheduler):
    from distributed import Client

    with Client(scheduler, set_as_default=False) as client:
        assert me.sweep(SIR, PATH, times=1, sources=[0], method="exact", scheduler=client).converged.all()
        assert client.status == "running"
    with pytest.raises(me.InputError, match="closed"):
        me.sweep(SIR, PATH, times=1, sources=[0], scheduler=client)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": None}, "Nothing is varied"),
        ({"parameters": {}}, "Nothing is varied"),
        ({"parameters": {"gama": [1]}}, 'no rate "gama".*Did you mean "gamma"'),
        ({"parameters": {"tau": []}}, "values of tau is empty"),
        ({"parameters": {"tau": [1, 1.0]}}, "twice"),
        ({"parameters": {"tau": [1, -1]}}, "A value of tau is -1"),
        ({"parameters": {"tau": [1, 1e200]}}, r"At tau 1e\+200: The rate"),
        ({"parameters": {"tau": 0.5}}, "list of numbers"),
        ({"parameters": {"tau": {0: 1, 1: 2}}}, "list of numbers"),
        ({"parameters": ["tau"]}, "Map rates"),
        ({"parameters": {"tau": range(10**5), "gamma": range(10**5)}}, "10,000,000,000 points needs"),
        ({"model": me.Model(["S -> I : time"], time=1), "parameters": {"time": [1]}}, "another name"),
        ({"initial": None, "sources": [0, 9]}, "At source 9, tau 1.0: .*Node 9 is not"),
        ({"initial": None, "sources": []}, "sources is empty"),
        ({"initial": None, "sources": [[0, 1]]}, "name each start"),
        ({"initial": None, "sources": 0}, "list of nodes"),
        ({"sources": [0]}, "either one initial"),
        ({"networks": [PATH]}, "either one graph"),
        ({"graph": None, "networks": PATH}, "list of networks"),
        ({"graph": None, "networks": {}}, "networks is empty"),
        ({"graph": None, "networks": {"a": PATH, "b": nx.path_graph("xy")}}, 'At network "b".*Node 0 is not'),
        ({"times": None}, "output times"),
        ({"tol": 2}, "tol is 2"),
        ({"workers": 0}, "workers is 0"),
        ({"store": 3}, "store is 3"),
        ({"store": __file__}, "cannot be stored"),
    ],
)
def test_bad_input_is_refused_before_a_cluster_starts(no_cluster, tmp_path, changes, message):
    given = {"model": SIR, "graph": PATH, "initial": {"I": [0]}, "times": 1, "parameters": {"tau": [1]}}
    with pytest.raises(me.InputError, match=message):
        me.sweep(**given | {"store": tmp_path / "store"} | changes)
    assert not list(tmp_path.iterdir())


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(me.InputError, match=r"mpsepi\[dask\]"):
        me.sweep(SIR, PATH, times=1, sources=[0])
