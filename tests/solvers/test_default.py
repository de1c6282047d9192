"""The choice of method when none is named. Forecasts are set by hand, or are clear by orders of magnitude."""

import math
import pickle
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpsepi as me
from mpsepi.errors import InputWarning, TooCostly
from mpsepi.runs.method import Context, Feature, Forecast
from mpsepi.solvers import table
from mpsepi.solvers.choice import far_faster
from mpsepi.solvers.control.job import ControlledJob
from mpsepi.solvers.exact.job import ExactJob
from mpsepi.solvers.sampling.gillespie import SamplingJob
from mpsepi.solvers.tebd.discretisation import TEBD
from tests.oracle import sis_case

WIDE = me.SIS(0.6, 1), nx.gnm_random_graph(300, 3000, seed=0), {"I": 0.1}, 2
CASE = sis_case(nx.wheel_graph(6), 0.7, 1, [1], [1, 2])


def forecasts(monkeypatch, **seconds):
    """Any method that is not listed has none."""

    def forecast(job, *_):
        return Forecast(seconds.get(job.options.method, math.inf), "by hand", "Too long.")

    for job in (ControlledJob, ExactJob, SamplingJob):
        monkeypatch.setattr(job, "forecast", forecast)


@given(st.floats(0, 3600), st.floats(0, 1e4))
def test_another_method_needs_a_slow_mps_and_a_tenth_of_its_time(mps, other):
    assert (far_faster(mps, {"other": other, "none": math.inf}) == "other") == (mps > 60 and 10 * other <= mps)


def test_a_quick_mps_is_kept_and_nothing_else_is_weighed(monkeypatch):
    monkeypatch.setattr("mpsepi.solvers.choice.weigh", lambda *_: pytest.fail("Others were weighed."))
    run = CASE.evolve(seed=1)
    assert (type(run.method), run.method, run.choice) == (str, "mps", None)
    for same in (CASE.evolve(method="mps"), CASE.evolve(method="tebd")):
        assert run.marginals.equals(same.marginals)


def test_a_wide_network_is_sampled_repeatably_and_the_run_says_why():
    run = me.evolve(*WIDE, tol=0.05)
    assert run.method == "gillespie" and run.converged
    assert run.choice.startswith("Chose gillespie, as no method was named and mps is far slower: gillespie about")
    for same in (me.evolve(*WIDE, tol=0.05), me.evolve(*WIDE, **run.settings)):
        assert run.marginals.equals(same.marginals)


@pytest.mark.parametrize("method", ["exact", "gillespie"])
def test_a_program_can_read_the_diagnostics_of_an_mps_after_another_method(method, monkeypatch, tmp_path):
    names = set(CASE.evolve().diagnostics)
    forecasts(monkeypatch, mps=3000, **{method: 1})
    (run := CASE.evolve(tol=0.05)).save(tmp_path / "run.nc")
    for each in (run, me.load(tmp_path / "run.nc")):
        assert each.method == method and set(each.diagnostics) > names
        assert each.diagnostics.max_bond.item() == 0 and each.diagnostics.bonds.shape == (2, 5)


@pytest.mark.parametrize("options", [{"method": "mps"}, {"max_bond": 64}, {"order": range(6)}, {"truncation": "svd"}])
def test_naming_the_mps_or_one_of_its_arguments_keeps_it(options, monkeypatch):
    forecasts(monkeypatch, mps=3000, exact=1)
    assert CASE.evolve(**options).method == "mps"
    assert CASE.evolve().method == CASE.infer([(1, 2, "I")]).method == "exact"


def test_an_mps_that_would_be_refused_gives_way_to_any_method_that_can_finish(monkeypatch):
    forecasts(monkeypatch, mps=5000, exact=2000)
    assert CASE.evolve().method == "exact"
    forecasts(monkeypatch, mps=1e9, exact=5000)
    with pytest.raises(me.InputError, match="Too long"):
        CASE.evolve()


def test_an_mps_that_turns_out_slow_is_left(monkeypatch):
    forecasts(monkeypatch, mps=1, exact=20)
    monkeypatch.setattr(ControlledJob, "attempts", lambda _: map(Forecast, [30, 100, 300, 1e9]))
    run = CASE.evolve()
    assert run.method == "exact" and "mps about 5 minutes" in run.choice
    np.testing.assert_allclose(run.marginals, CASE.marginals, atol=1e-12)


@pytest.mark.parametrize(("revised_at", "method"), [(1, "mps"), (3, "exact")])
def test_an_attempt_that_is_cheap_beside_the_other_method_is_awaited(revised_at, method, monkeypatch):
    forecasts(monkeypatch, mps=1, exact=20)
    monkeypatch.setattr(ControlledJob, "attempts", lambda _: [Forecast(300, revised_at=revised_at), Forecast(30)])
    assert CASE.evolve().method == method


@pytest.mark.parametrize(("tree", "method"), [(5, "tree"), (25, "mps")])
def test_a_slow_mps_gives_way_to_a_tree_only_if_rules_of_thumb_agree(tree, method, monkeypatch):
    forecasts(monkeypatch, mps=20, tree=tree)
    monkeypatch.setattr(ControlledJob, "attempts", lambda job: [Forecast(3000)] * (job.options.method == "mps"))
    assert CASE.evolve().method == method


def test_a_checkpoint_keeps_the_method_that_the_default_took(monkeypatch, tmp_path):
    CASE.evolve(checkpoint=tmp_path / "mps.npz")
    forecasts(monkeypatch, mps=3000, exact=1)
    assert CASE.evolve(checkpoint=tmp_path / "mps.npz").method == "mps"
    assert CASE.evolve(checkpoint=tmp_path / "exact.npz").method == "exact"
    monkeypatch.undo()
    assert CASE.evolve(checkpoint=tmp_path / "exact.npz").choice == "Chose exact, as the checkpoint had."


def test_a_sweep_says_which_points_left_the_mps_and_a_named_one_does_not_reuse_them(scheduler, monkeypatch, tmp_path):
    def swept(**options):
        question = me.SIS(0.7, 1), CASE.graph, CASE.start, CASE.times
        return me.sweep(*question, parameters={"tau": [0.7]}, scheduler=scheduler, store=tmp_path, **options)

    forecasts(monkeypatch, mps=3000, exact=1)
    assert swept().method.item() == "exact"
    assert (again := swept()).reused.item() and again.method.item() == "exact"
    assert not (named := swept(method="mps")).reused.item() and "method" not in named.data_vars


class Other(TEBD):
    def forecast(self, context: Context) -> Forecast:
        return Forecast(2.0)


@pytest.fixture
def two_engines(monkeypatch):
    """TEBD is forecast to be slower than another engine, which takes no `backend`."""
    row = table.engine_method("other", "Other", Other, table.ENGINES["tebd"].features, ("order",))
    for name in [name for name, each in table.ENGINES.items() if each.has(Feature.MPS_ENGINE)][1:]:
        monkeypatch.setitem(table.ENGINES, name, replace(table.ENGINES[name], features=Feature.NONE))
    monkeypatch.setitem(table.ENGINES, "other", row)
    monkeypatch.setattr(TEBD, "forecast", lambda *_: Forecast(9.0))


def test_mps_takes_the_engine_that_is_forecast_to_be_faster(two_engines):
    run = CASE.evolve(method="mps")
    assert run.method == "mps" and run.choice.startswith("The engine is other")
    assert run.settings == CASE.evolve(method="mps", truncation="covariance").settings
    for options in ({"dt": 0.1, "max_bond": 4}, {"backend": "numpy"}):
        assert CASE.evolve(method="mps", **options).choice is None


def test_mps_keeps_tdvp_away_from_a_strong_hub():
    run = me.evolve(me.SIR(1, 1), nx.star_graph(200), {"I": [1]}, [1, 3], method="mps", tol=1e-2)
    assert run.converged and run.choice is None


def test_a_checkpoint_keeps_its_engine(two_engines, monkeypatch, tmp_path):
    CASE.evolve(checkpoint=tmp_path / "run.npz")
    monkeypatch.setattr(TEBD, "forecast", lambda *_: Forecast(0.1))
    monkeypatch.setattr(Other, "engine", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        CASE.evolve(checkpoint=tmp_path / "run.npz")


def test_a_state_from_another_method_computes_its_mps_when_asked(monkeypatch, tmp_path):
    case = sis_case(nx.balanced_tree(2, 2), 0.7, 1, [1], [1, 2])
    forecasts(monkeypatch, mps=3000, tree=1)
    run, by_mps = case.evolve(), case.evolve(method="mps").state(2)
    run.save(tmp_path / "run.nc")
    assert run.method == "tree"
    for copy in (run, pickle.loads(pickle.dumps(run)), me.load(tmp_path / "run.nc")):
        with pytest.warns(InputWarning, match="The MPS is computed now"):
            assert copy.state(2).order == by_mps.order
        assert copy.state(2).bond_dimensions == by_mps.bond_dimensions


def test_a_run_goes_on_from_a_sampled_state_by_sampling():
    later = me.evolve(*WIDE[:2], me.evolve(*WIDE, tol=0.05).state(2), 1, tol=0.1)
    assert later.choice == "Chose gillespie, as the start consists of samples."


@pytest.mark.filterwarnings("ignore:The initial State has an error")
def test_a_tree_that_stood_in_for_the_mps_is_a_start_for_the_mps(monkeypatch):
    case = sis_case(nx.balanced_tree(2, 2), 2, 1, [0], [1, 2])
    with monkeypatch.context() as patch:
        forecasts(patch, mps=3000, tree=1)
        first = case.evolve(tol=1e-4)

    def refuse(_):
        raise TooCostly("Too large.")

    monkeypatch.setattr("mpsepi.state.tree.storage.to_mps", refuse)
    with pytest.warns(InputWarning, match="This needs an MPS"):
        later = me.evolve(case.model, case.graph, first.state(1), 1, method="mps", tol=1e-4)
    assert first.method == "tree" and abs(later.marginals[0] - case.marginals[1]).max() < 2e-4


@pytest.mark.filterwarnings("ignore::mpsepi.errors.InputWarning")
def test_samples_that_stood_in_for_the_mps_pass_its_own_error_on_to_tensors(monkeypatch):
    model, ring = me.SIS(2, 1), nx.cycle_graph(30)
    with monkeypatch.context() as patch:
        forecasts(patch, mps=3000, gillespie=1)
        state = me.evolve(model, ring, {"I": [0]}, 1, tol=0.05).state(1)
    assert me.evolve(model, ring, state, 1, tol=0.05).method == "gillespie"
    later = me.infer(model, nx.path_graph(30), state, [(0.1, 1, "I")], tol=0.05)
    by_mps = me.evolve(model, ring, {"I": [0]}, 1, tol=0.05, method="mps").state(1)
    assert later.initial.error == by_mps.error != state.error
    chance = np.exp(me.log_likelihood(model, ring, state, [(0, 1, "I")], tol=0.05))
    assert chance == pytest.approx(by_mps.probability({1: "I"}))
