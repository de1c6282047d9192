import itertools

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.runs.clock import Clock, OutOfTime
from tests.oracle import sis_case
from tests.solvers.closures.oracle import ORACLES

CASE = sis_case(nx.cycle_graph(4), 1, 1, [0], [0.5, 30])
MODEL, GRAPH, START, SEEN = me.SIS(1, 1), CASE.graph, CASE.start, [(1, 1, "I")]
each_closure = pytest.mark.parametrize("method", ORACLES)


def out_of_time_after(checks, monkeypatch):
    calls = itertools.count()

    def check(_):
        if next(calls) >= checks:
            raise OutOfTime

    monkeypatch.setattr(Clock, "check", check)


@each_closure
def test_a_run_claims_no_error_and_no_state(method):
    run = CASE.evolve(method=method)
    assert (run.error, run.converged, run.advice, run.method) == (None, False, None, method)
    assert run.verdict.startswith("No error estimate") and "closure" in repr(run)
    for call in (lambda: run.state(0.5), run.extinction_probability, run.spectra):
        with pytest.raises(me.InputError, match="marginals only"):
            call()


@each_closure
@pytest.mark.parametrize(
    "call",
    [
        lambda **options: me.infer(MODEL, GRAPH, START, SEEN, **options),
        lambda **options: me.log_likelihood(MODEL, GRAPH, START, SEEN, **options),
        lambda **options: me.fit(MODEL, GRAPH, START, SEEN, parameters=["tau"], **options),
        lambda **options: me.stationary(me.SIS(1, 1, 0.1), GRAPH, **options),
        lambda **options: me.quasi_stationary(MODEL, GRAPH, **options),
        lambda **options: me.large_deviations(me.SIS(1, 1, 0.1), GRAPH, "tau", [0.1], **options),
        lambda **options: me.final_size(me.SIR(1, 1), GRAPH, START, **options),
        lambda **options: me.extinction_time(MODEL, GRAPH, START, **options),
        lambda **options: me.two_time_covariance(MODEL, GRAPH, START, (0, 1, "I"), 1, **options),
        lambda method: me.compare(MODEL, GRAPH, START, 1, reference=method),
    ],
)
def test_calls_that_need_more_than_marginals_refuse_a_closure(method, call):
    with pytest.raises(me.InputError, match=f'"{method}", a closure'):
        call(method=method)


def test_arguments_that_a_closure_cannot_honour_are_not_ignored(tmp_path):
    with pytest.raises(me.InputError, match="watch needs a State"):
        CASE.evolve(method="pair", watch={"one": lambda state: 1})
    with pytest.raises(me.InputError, match="no checkpoint"):
        CASE.evolve(method="pair", checkpoint=tmp_path / "a" / "run.npz")
    assert not list(tmp_path.iterdir())
    with pytest.warns(me.InputWarning, match="max_bond has no effect"):
        CASE.evolve(method="pair", max_bond=4)
    with pytest.raises(me.InputError, match='Did you mean "mean-field"'):
        CASE.evolve(method="meanfield")


def test_auto_takes_no_closure_however_loose_the_tolerance():
    assert me.evolve(MODEL, nx.complete_graph(30), START, 1, method="auto", tol=0.5, seed=1).method not in ORACLES


def test_the_time_limit_keeps_the_earlier_times(monkeypatch):
    whole = CASE.evolve(method="pair")
    out_of_time_after(int(whole.diagnostics.evaluations) - 20, monkeypatch)
    with pytest.warns(me.AccuracyWarning, match="before time 30"):
        run = CASE.evolve(method="pair")
    assert run.marginals.equals(whole.marginals[:1]) and run.error is None and "fell short" in run.verdict


def test_a_run_that_reaches_no_time_says_what_it_holds():
    with pytest.warns(me.AccuracyWarning, match="rough mean field, not the closure"):
        run = CASE.evolve(method="pair", time_limit=1e-9)
    assert run.error is None and "fell short" in run.verdict
    with pytest.raises(me.InputError, match="marginals only"):
        run.state(0.5)


def test_progress_covers_the_whole_time_and_can_interrupt(monkeypatch):
    reports, done = [], []
    monkeypatch.setattr(Clock, "advance", lambda _, work: done.append(work))
    CASE.evolve(method="pair", progress=reports.append)
    assert reports[0].stage == "the pair closure" and sum(done) == pytest.approx(30)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Clock, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        CASE.evolve(method="pair")


def test_a_sweep_stores_each_closure_apart(scheduler, tmp_path):
    for method, reused in (("pair", False), ("mean-field", False), ("pair", True)):
        shared = {"method": method, "store": tmp_path, "scheduler": scheduler}
        found = me.sweep(MODEL, GRAPH, START, CASE.times, parameters={"tau": [1, 2]}, **shared)
        np.testing.assert_allclose(found.marginals.sel(tau=1), ORACLES[method](CASE), atol=1e-6)
        assert found.error.isnull().all() and not (found.converged | found.failed).any()
        assert (found.reused == reused).all()
