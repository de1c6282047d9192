"""Every result carries an Accuracy, and can cross between processes."""

import multiprocessing
import pickle

import joblib
import networkx as nx
import numpy as np
import pytest
import xarray as xr

import mpsepi as me
from mpsepi.runs import replay

SIS, PATH, START = me.SIS(1.2, 1), nx.path_graph(7), {"I": [0]}
ENDEMIC, SEEN = me.SIS(0.5, 1, epsilon=0.1), [(1, 2, "I"), (2, 5, "S"), (2, 1, "I")]
STAGED = me.SIR(me.Schedule({0: 2, 1: 0.5}), 0.5).with_stages({"I": 2}).with_pulses(me.Pulse(0, "S -> R", 0))
CONTACTS = me.Contacts.from_rows([(0, 1, 0, 1), (0.5, 2, 1, 2)])
WATCH = {"many": lambda state: state.exceedance("I", 3)}


def forward(model=SIS, graph=PATH, initial=START, **options):
    return me.evolve(model, graph, initial, [1, 2], **options)


def posterior(**options):
    return me.infer(SIS, PATH, me.one_of("I"), SEEN, [1, 2], **options)


RUNS = {
    "mps": ("estimated", lambda: forward(watch=WATCH, progress=lambda _: None)),
    "exact": ("rounding", lambda: forward(method="exact")),
    "sampled": ("statistical", lambda: forward(method="gillespie", tol=0.05, seed=0)),
    "plain": ("none", lambda: forward(dt=0.1, max_bond=8)),
    "closure": ("none", lambda: forward(method="pair")),
    "out of time": ("unchecked", lambda: forward(time_limit=1e-9)),
    "varying": (
        "estimated",
        lambda: forward(STAGED.with_pulses(me.Pulse(0.5, "S -> R", 0.1)), initial={"I": {0: 1}.keys()}),
    ),
    "contacts": ("estimated", lambda: forward(graph=CONTACTS)),
    "continued": ("estimated", lambda: forward(initial=forward(tol=1e-5).state(1))),
    "one node": ("rounding", lambda: forward(graph=nx.path_graph(1))),
    "line": ("estimated", lambda: me.evolve_line(SIS, {"I": 0.2}, [1, 2], window=6)),
    "posterior": ("estimated", posterior),
    "exact posterior": ("rounding", lambda: posterior(method="exact")),
    "rejection": ("statistical", lambda: posterior(method="gillespie", tol=0.1, seed=0)),
}
OTHERS = {
    "state": ("estimated", lambda: forward().state(1)),
    "conditioned": ("none", lambda: forward().state(1).condition({1: "I"})),
    "exceedance": ("estimated", lambda: forward().state(1).exceedance("I", 2)),
    "exact exceedance": ("rounding", lambda: forward(method="exact").state(1).exceedance("I", 2)),
    "entropy": ("statistical", lambda: forward().state(1).shannon_entropy(100, 0)),
    "counts": ("estimated", lambda: forward().state(1).count_distribution()),
    "plain counts": ("none", lambda: forward(dt=0.1, max_bond=8).state(1).count_distribution()),
    "likelihood": ("rounding", lambda: me.log_likelihood(SIS, PATH, START, SEEN)),
    "late likelihood": ("unchecked", lambda: me.log_likelihood(SIS, PATH, START, SEEN, time_limit=1e-9)),
    "fit": ("rounding", lambda: me.fit(SIS, PATH, START, SEEN, ["tau"], progress=lambda _: None)),
    "stationary": ("estimated", lambda: me.stationary(ENDEMIC, PATH, method="mps")),
    "quasi-stationary": ("rounding", lambda: me.quasi_stationary(SIS, PATH)),
    "deviations": ("rounding", lambda: me.large_deviations(ENDEMIC, PATH, "tau", 0.1)),
    "final size": ("estimated", lambda: me.final_size(me.SIR(1, 1), PATH, START)),
    "extinction": ("rounding", lambda: me.extinction_time(SIS, PATH, START, method="exact")),
    "compare": ("estimated", lambda: me.compare(SIS, PATH, START, 1)),
    "study": ("rounding", lambda: me.study(SIS, PATH, START, 1, bonds=[2])),
    "two times": ("estimated", lambda: me.two_time_covariance(SIS, PATH, START, (1, 1, "I"), 2)),
    "series": ("estimated", lambda: me.theory.subgraph_series(me.SI(1), PATH, START, 0.5, order=4)),
}
pytestmark = pytest.mark.filterwarnings("ignore::mpsepi.errors.AccuracyWarning")


def copied(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("name", RUNS | OTHERS)
def test_a_result_has_its_kind_of_accuracy_and_keeps_it_in_a_pickle(name, tmp_path):
    kind, call = (RUNS | OTHERS)[name]
    accuracy = me.Accuracy.of(result := call())
    assert accuracy.kind == kind and (accuracy.error is None) == (kind in ("unchecked", "none"))
    assert me.Accuracy.of(copied(result)) == accuracy and (kind != "unchecked" or "time limit" in accuracy.advice)
    if isinstance(result, xr.DataArray | xr.Dataset):
        assert {type(value) for key, value in result.attrs.items() if key.startswith("accuracy")} <= {str, float}
    elif hasattr(result, "save"):
        result.save(tmp_path / "result.nc")
        assert me.load(tmp_path / "result.nc").accuracy == copied(me.load(tmp_path / "result.nc")).accuracy == accuracy


@pytest.mark.parametrize("memory", [0, replay.STATE_MEMORY])
@pytest.mark.parametrize("name", RUNS)
def test_a_pickled_run_still_gives_its_states_with_their_errors(name, memory, monkeypatch):
    monkeypatch.setattr(replay, "STATE_MEMORY", memory)
    run = RUNS[name][1]()
    counts = [run.state(time).count_distribution() for time in run.state_times]
    copy = copied(run)
    assert copy.marginals.identical(run.marginals) and (copy.error, copy.verdict) == (run.error, run.verdict)
    assert len(counts) == (0 if name == "closure" else 2)
    for time, original in zip(run.state_times, counts, strict=True):
        assert copy.state(time).count_distribution().identical(original)
    if "posterior" in name:
        assert copy.sources.equals(run.sources) and copy.prior.marginals.identical(run.prior.marginals)
        assert np.array_equal(copy.filtered_state(1).to_dense(), run.filtered_state(1).to_dense())


@pytest.mark.parametrize("method", ["exact", "mps"])
def test_a_pickled_fit_goes_on_to_a_profile(method):
    fit = me.fit(SIS, nx.path_graph(6), START, SEEN, ["tau"], method=method, level=None)
    assert copied(fit).profile("tau", [1, 2]).equals(fit.profile("tau", [1, 2]))


def computed(name):
    return (RUNS | OTHERS)[name][1]()


@pytest.mark.parametrize("pool", ["joblib", "multiprocessing"])
def test_runs_posteriors_and_fits_come_back_from_other_processes(pool):
    names = "mps", "posterior", "fit"
    if pool == "joblib":
        run, post, fit = joblib.Parallel(2, timeout=600)(joblib.delayed(computed)(name) for name in names)
    else:
        with multiprocessing.get_context("spawn").Pool(1) as workers:
            run, post, fit = workers.map_async(computed, names).get(600)
    assert abs(run.state(2).marginals() - forward(method="exact").marginals[1]).max() <= run.error
    assert abs(post.sources - posterior(method="exact").sources).max() <= post.error
    assert fit.estimates == pytest.approx(computed("fit").estimates)


def earlier_pickle(module, name, held):
    """As the releases wrote it that had a subclass of State for each storage."""
    return f"c{module}\n{name}\n)".encode() + pickle.NEWOBJ + pickle.dumps(held, 2)[2:-1] + pickle.BUILD + pickle.STOP


def test_states_that_earlier_releases_pickled_still_load():
    space, table = forward(graph=nx.path_graph(2)).state(1).space, np.array([[0.1, 0.2], [0.3, 0.4]])
    shared = {"space": space, "error": 1e-6, "_checks": None}
    mps = shared | {"_order": np.array([1, 0]), "_tensors": [np.eye(2)[None], table.T[:, :, None]], "_widest": 2}
    for module, name, held, kind in [
        ("mpsepi.state.mps", "MPSState", mps, "estimated"),
        ("mpsepi.state.dense", "DenseState", shared | {"_array": table, "_floor": 0.0}, "rounding"),
        ("mpsepi.longrun.steady", "SteadyState", mps | {"converged": True, "advice": None}, "estimated"),
    ]:
        state = pickle.loads(earlier_pickle(module, name, held))
        assert isinstance(state, me.State) and state.accuracy == me.Accuracy(kind, 1e-6) and state.error == 1e-6
        assert np.allclose(state.to_dense(), table) and state.probability({0: "I"}) == pytest.approx(0.7)
    assert state.converged
