"""Every phase keeps to the time limit. Time here passes only in the work under test, so nothing depends on speed."""

import types

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.generator import order
from mpsepi.generator.trotter import routing
from mpsepi.inference.feasibility import possible
from mpsepi.longrun import dense, dmrg
from mpsepi.runs import clock, replay
from mpsepi.solvers import fallback
from mpsepi.solvers.exact import propagator
from mpsepi.solvers.tebd import engine
from mpsepi.state.mps import sums

pytestmark = pytest.mark.filterwarnings("ignore::mpsepi.errors.AccuracyWarning")

LIMIT, MOST = 20, 20 * 1.1 + 2
RING = me.SIS(2, 1), nx.cycle_graph(8), {"I": [0]}
HOUSES = me.SIS(2, 1, 0.1), nx.disjoint_union_all([nx.cycle_graph(4)] * 100)
TIMES = np.linspace(0.1, 1, 10)


@pytest.fixture
def time(monkeypatch):
    """`slowed(function)` takes a second, and `slow(owner, name)` makes that function of the package do so."""

    def slowed(function):
        def call(*arguments, **keywords):
            fake.now += 1
            return function(*arguments, **keywords)

        return call

    fake = types.SimpleNamespace(now=0.0, perf_counter=lambda: fake.now, slowed=slowed)
    fake.slow = lambda owner, name: monkeypatch.setattr(owner, name, slowed(getattr(owner, name)))
    monkeypatch.setattr(clock, "time", fake)
    monkeypatch.setattr(clock, "compile_seconds", lambda: 0.0)
    monkeypatch.setattr("mpsepi.solvers.choice.Advice.instead_of", lambda *_: "")  # Its pilots would never end.
    return fake


@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"dt": 0.1, "max_bond": 4}])
@pytest.mark.parametrize("call", [me.evolve, lambda *a, **o: me.infer(*a[:3], [(1, 2, "I")], a[3], **o)])
def test_a_slow_watched_function_keeps_to_the_limit(time, call, options):
    watch = {"all": time.slowed(lambda state: state.count_distribution("I"))}
    with pytest.warns(me.AccuracyWarning, match="Raise time_limit"):
        run = call(*RING, np.linspace(0.1, 1, 40), watch=watch, time_limit=LIMIT, **options)
    assert LIMIT < time.now <= MOST and not run.converged and run.marginals.notnull().all()
    assert run.watched["all"][-1].isnull().all() and (run.watched["all"][-1].error == np.inf).all()


def test_the_watched_values_of_an_earlier_attempt_outlast_the_limit(time):
    watch = {"all": time.slowed(lambda state: state.probability(dict.fromkeys(range(8), "I")))}
    found = me.evolve(*RING, [1, 2], watch=watch, rtol=1e-9, time_limit=LIMIT).watched["all"]
    truth = me.evolve(*RING, [1, 2], watch=watch, method="exact").watched["all"]
    assert time.now <= MOST + 4 and (abs(found - truth) <= found.error).all()


def test_each_pass_is_read_once(time):
    run = me.evolve(*RING, TIMES, watch={"any": time.slowed(lambda state: state.exceedance("I", 1))})
    assert run.converged and time.now <= len(TIMES) * run.diagnostics.passes


def test_states_that_are_computed_again_for_a_watch_keep_to_the_limit(time, monkeypatch):
    monkeypatch.setattr(replay, "STATE_MEMORY", 0)
    time.slow(engine.TEBDEngine, "step")
    watch = {"any": lambda state: state.exceedance("I", 1)}
    run = me.evolve(*RING, [1.8, 1.9], watch=watch, dt=0.1, max_bond=4, time_limit=LIMIT)
    assert time.now <= MOST and len(run.times) == 2
    assert run.state(1.8).marginals().values == pytest.approx(run.marginals.values[0])


@pytest.mark.filterwarnings("ignore::mpsepi.errors.InputWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda **o: me.evolve(*HOUSES, {"I": 0.1}, 1, **o),
        lambda **o: me.evolve(*HOUSES, {"I": 0.1}, 1, method="auto", **o),
        lambda **o: me.infer(*HOUSES, {"I": 0.1}, [(1, 2, "I")], **o),
        lambda **o: me.log_likelihood(*HOUSES, {"I": 0.1}, [(1, 2, "I")], **o),
        lambda **o: me.fit(*HOUSES, {"I": 0.1}, [(1, 2, "I")], ["tau"], **o),
        lambda **o: me.final_size(me.SIR(2, 1), HOUSES[1], {"I": 0.1}, **o),
        lambda **o: me.extinction_time(me.SIR(2, 1), HOUSES[1], {"I": 0.1}, **o),
        lambda **o: me.two_time_covariance(*HOUSES, {"I": 0.1}, (1, 2, "I"), 1, **o),
        lambda **o: me.compare(*HOUSES, {"I": 0.1}, 1, **o),
        lambda **o: me.study(*HOUSES, {"I": 0.1}, 1, **o),
        lambda **o: me.bond_needed(*HOUSES, {"I": 0.1}, 1, **o),
    ],
)
def test_ordering_the_nodes_keeps_to_the_limit(time, call, monkeypatch):
    for module in ("sampling.gillespie", "mps.forecast"):
        monkeypatch.setattr(f"mpsepi.solvers.{module}.pilot_sample", lambda *_: None)
    monkeypatch.setattr("mpsepi.solvers.components.solve.components_of", lambda *_, **__: None)
    time.slow(order, "_order_component")
    call(time_limit=LIMIT)
    assert LIMIT / 3 <= time.now <= MOST


def test_a_stationary_state_that_the_limit_leaves_no_time_for_says_so(time):
    time.slow(order, "_order_component")
    with pytest.raises(me.DivergenceError, match="Raise time_limit"):
        me.stationary(*HOUSES, time_limit=LIMIT)
    assert time.now <= MOST


def test_a_covariance_whose_first_run_stops_short_is_no_number(time):
    time.slow(propagator.Propagator, "apply")
    found = me.two_time_covariance(*RING, (0.5, 2, "I"), TIMES, method="exact", time_limit=LIMIT)
    assert found.isnull().all() and found.error == np.inf and found.time.values.tolist() == TIMES.tolist()


def test_routing_timed_contacts_keeps_to_the_limit(time):
    time.slow(routing.Router, "_gather")
    contacts = me.Contacts.from_rows([(k, k + 0.5, k % 7, 7 + k % 5) for k in range(101)])
    assert not me.evolve(me.SI(1), contacts, {"I": [0]}, 100, time_limit=LIMIT).converged and time.now <= MOST


def test_checking_the_evidence_keeps_to_the_limit(time):
    time.slow(possible, "_spread")
    seen = [me.Test(k / 100, k % 40, True, 0.9, 0.9) for k in range(1, 100)]
    assert not me.infer(me.SIS(1, 1), nx.path_graph(40), {"I": 0.1}, seen, time_limit=LIMIT).converged
    assert time.now <= MOST


@pytest.mark.parametrize(("method", "owner", "name"), [("exact", dense.linalg, "eig"), ("mps", dmrg.DMRG, "_move_on")])
def test_many_tilts_keep_to_the_limit(time, method, owner, name):
    time.slow(owner, name)
    tilts = np.linspace(-1, 1, 40)
    found = me.large_deviations(HOUSES[0], nx.path_graph(4), "tau", tilts, method=method, time_limit=LIMIT)
    assert time.now <= MOST and np.isnan(found.scgf[-1])


def test_a_final_size_whose_counts_are_slow_keeps_to_the_limit(time):
    time.slow(sums, "count_chances")
    assert not me.final_size(me.SIR(1, 1), *RING[1:], tol=1e-8, time_limit=LIMIT).converged and time.now <= MOST


def test_the_mean_field_that_stands_in_takes_few_steps_however_many_times_there_are():
    terms = me.compile(me.SIS(1, 1), nx.path_graph(20_000))._terms
    assert sum(count for count, _ in fallback.mean_field_steps(terms, np.linspace(0, 1, 5000))) < 50


def test_compiling_is_not_held_against_the_limit():
    import numba

    limited = clock.Clock(1.0, None)
    assert numba.njit(lambda x: x + 1)(1) == 2
    assert limited.left + limited.elapsed > limited.limit + 1e-3
