"""The sampler's paths: who draws them, how they are cut up, and what is counted along them."""

import pickle
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from distributed import Client

import mpsepi as me
from mpsepi.solvers.sampling import walker, workers
from tests.oracle import random_case
from tests.shared import seeds
from tests.solvers.varying_oracle import random_varying

SAMPLED = {"method": "gillespie", "tol": 0.9, "seed": 3}
RING = me.SIS(2, 1), nx.cycle_graph(6), {"I": 0.3}, [0, 1, 3]
FORMAT_1 = Path(__file__).with_name("checkpoint_format_1.npz")


@pytest.fixture
def sharing(monkeypatch):
    """Even the shortest work is shared out, a batch at a time."""
    for name in ("_WORTH_THREADS", "_TASK_SECONDS", "_REMOTE_TASK_SECONDS", "_SECONDS_A_COUNT"):
        monkeypatch.setattr(workers, name, 0.0)


def test_a_seed_gives_one_result_on_any_number_of_threads(sharing):
    one, *others = (me.evolve(*RING, **SAMPLED | {"tol": 0.03}, workers=count) for count in (1, 2, 5))
    for other in others:
        assert other.marginals.equals(one.marginals) and other.paths(300).equals(one.paths(300))
        assert np.array_equal(other.state(3).to_dense(), one.state(3).to_dense())
    assert not me.evolve(*RING, **SAMPLED | {"tol": 0.03, "seed": 4}).marginals.equals(one.marginals)


@pytest.mark.slow
def test_a_scheduler_gives_the_same_result_and_the_run_outlives_it():
    with Client(n_workers=2, processes=False, dashboard_address=None, set_as_default=False) as client:
        run = me.evolve(*RING, **SAMPLED, runs=20_000, scheduler=client)
        assert len(client.cluster.scheduler.transition_log) > 10 and client.status == "running"
    own = me.evolve(*RING, **SAMPLED, runs=20_000)
    assert run.marginals.equals(own.marginals) and pickle.loads(pickle.dumps(run)).paths(5).equals(own.paths(5))


def test_workers_are_checked():
    with pytest.raises(me.InputError, match="workers is 0"):
        me.evolve(*RING, **SAMPLED, workers=0)
    with pytest.raises(me.InputError, match="The scheduler is 3"):
        me.evolve(*RING, **SAMPLED, scheduler=3)
    with pytest.warns(me.InputWarning, match="workers has no effect"):
        me.evolve(*RING, method="exact", workers=2)


@pytest.mark.parametrize("seed", range(3))
def test_pausing_at_any_proposal_changes_no_path(seed, monkeypatch):
    case = random_varying(seed)
    whole = case.evolve(**SAMPLED, runs=60)
    paths = whole.paths(60)
    monkeypatch.setattr(walker, "PROPOSALS_A_CALL", 3)
    monkeypatch.setattr(walker, "_LOGGED_A_CALL", 1)
    cut = case.evolve(**SAMPLED, runs=60)
    assert cut.marginals.equals(whole.marginals) and cut.paths(60).equals(paths)


@pytest.mark.parametrize("seed", seeds(6, 30))
def test_the_paths_add_up_to_the_marginals_and_the_transitions(seed):
    case = random_varying(seed) if seed % 2 else random_case(seed, 256)
    run = case.evolve(**SAMPLED, runs=150)
    paths, nodes, names = run.paths(150, start=True), list(case.graph), case.compartments
    counts, moves = np.zeros(run.marginals.shape), np.zeros((len(names), len(names), *run.marginals.shape[:2]))
    counts[..., 0] = 150
    for _, path in paths.groupby("path"):
        assert path.time.is_monotonic_increasing
        now = {}
        for _, time, node, before, after, cause in path.itertuples(index=False):
            later, was, i = run.times >= time * (1 - 1e-12), now.get(node, 0), nodes.index(node)
            assert cause == "start" or names[was] == before
            now[node] = names.index(after)
            counts[later, i, was] -= 1
            counts[later, i, now[node]] += 1
            moves[was, now[node], later, i] += cause not in ("start", "pulse")
    np.testing.assert_allclose(counts / 150, run.marginals)
    for before, after in np.argwhere(moves.any(axis=(2, 3))):
        np.testing.assert_allclose(run._solution.transitions(before, after, None).values, moves[before, after] / 150)
    assert run.paths(20).equals(paths[(paths.path < 20) & (paths.cause != "start")].reset_index(drop=True))


@pytest.mark.parametrize("infection", ["I + S -> I + I : 2", "S + I -> I + I : 2"])
def test_an_infection_is_caused_by_an_infected_neighbour(infection):
    graph = nx.relabel_nodes(nx.petersen_graph(), str)
    model = me.Model([infection, "I -> R : 1"]).with_pulses([me.Pulse(0.5, "S -> R", 0.3)])
    paths = me.evolve(model, graph, {"I": ["0"]}, 2, **SAMPLED, runs=100).paths(40)
    assert list(paths) == ["path", "time", "node", "before", "after", "cause"]
    assert set(paths[paths.cause == "pulse"].time) == {0.5} and paths[paths.before == "I"].cause.isna().all()
    for _, path in paths.groupby("path"):
        infected = {"0"}
        for row in path.itertuples():
            assert row.after != "I" or (row.cause in infected and graph.has_edge(row.cause, row.node))
            infected = infected | {row.node} if row.after == "I" else infected - {row.node}


def test_a_loaded_run_gives_its_paths_and_another_method_none(tmp_path):
    (run := me.evolve(*RING, **SAMPLED, runs=100)).save(tmp_path / "run.nc")
    assert me.load(tmp_path / "run.nc").paths(7).equals(run.paths(7))
    with pytest.raises(me.InputError, match=r'no paths.*method="gillespie"'):
        me.evolve(*RING, method="exact").paths()


@pytest.mark.parametrize("seen", [None, [(2, 1, "I"), (2, 4, "S")]])
def test_repeated_transitions_are_within_their_errors(seen):
    def solved(**options):
        return me.evolve(*RING, **options) if seen is None else me.infer(*RING[:3], seen, RING[3], **options)

    exact, sampled = (
        solved(**each).transitions("S -> I") for each in ({"method": "exact"}, SAMPLED | {"runs": 20_000})
    )
    assert exact.max() > 1 and (abs(sampled - exact) <= sampled.error + exact.error).all()
    assert sampled.error.max() < 0.1 and (sampled.error[1:] > 0).all()


def test_contacts_that_overlap_and_nest_give_the_law_of_their_total_length():
    random = np.random.default_rng(0)
    begins, lengths = random.uniform(0, 5, 40), random.exponential(random.choice([0.1, 3], 40))
    contacts = me.Contacts.from_rows(zip(begins, begins + lengths, [0] * 40, range(1, 41), strict=True), until=50)
    run = me.evolve(me.SI(0.5), contacts, {"I": [0]}, [3, 50], **SAMPLED | {"tol": 0.01})
    exposures = np.minimum(np.array([[3], [50]]) - begins, lengths).clip(0)
    assert abs(run.marginals.sel(node=range(1, 41), compartment="S") - np.exp(-0.5 * exposures)).max() <= run.error


def test_the_work_follows_the_events_and_not_the_network(monkeypatch):
    """A call makes a fixed number of proposals, so the calls count the work."""
    n, calls, call = 5000, [], walker.Walker.call
    monkeypatch.setattr(walker, "PROPOSALS_A_CALL", 1000)
    monkeypatch.setattr(walker.Walker, "call", lambda *arguments: calls.append(1) or call(*arguments))
    model = me.SIR(me.Schedule({0: 1.0, 1: 0.5}), 1).with_pulses([me.Pulse([0.5, 1.5], "I -> R", 0.2)])
    contacts = me.Contacts.from_rows([(k % 2, k % 2 + 1, k, k + 1) for k in range(n - 1)])
    for network in (nx.path_graph(n), contacts):
        me.evolve(model, network, {"I": [100]}, 2, **SAMPLED, runs=200)
    assert len(calls) < 150  # One proposal a node and path would take 2,000.


@pytest.mark.parametrize("time", [0, 1])
def test_a_faint_pulse_on_everyone_costs_only_the_nodes_that_it_moves(time, monkeypatch):
    n, calls, call = 5000, [], walker.Walker.call
    monkeypatch.setattr(walker, "PROPOSALS_A_CALL", 1000)
    monkeypatch.setattr(walker.Walker, "call", lambda *arguments: calls.append(1) or call(*arguments))
    model = me.SIR(1, 1).with_pulses([me.Pulse(time, "S -> R", 1e-3)])
    run = me.evolve(model, nx.path_graph(n), {"I": [0]}, 2, **SAMPLED, runs=1000)
    assert len(calls) < 150  # A step for each node would take 1,250 or more.
    assert float(run.marginals[0, 100:, 2].mean()) == pytest.approx(1e-3, rel=0.06)


def test_each_node_starts_and_is_pulsed_with_its_own_chance():
    chances = np.random.default_rng(0).choice([0, 0, 0.002, 0.05, 0.5, 0.9, 1], (2, 60))
    pulses = [me.Pulse(1, "S -> R", chance, [node]) for node, chance in enumerate(chances[1]) if chance]
    start = {"I": dict(enumerate(chances[0]))}
    run = me.evolve(me.SIR(0, 0).with_pulses(pulses), nx.path_graph(60), start, 2, **SAMPLED | {"tol": 0.005})
    expected = np.column_stack([chances[0], (1 - chances[0]) * chances[1]])
    assert (abs(run.marginals[0, :, 1:] - expected) <= 4.5 * run.standard_error[0, :, 1:] + 1e-12).all()
    covariances = run.state(2).covariance("R").values
    assert abs(covariances - np.diag(covariances.diagonal())).max() < 0.005


def test_a_checkpoint_of_format_1_goes_on_from_its_counts(tmp_path):
    problem, options = (me.SIS(1, 1), nx.path_graph(4), {"I": [0]}, [1, 2]), SAMPLED | {"seed": 1, "tol": 5e-3}
    with np.load(shutil.copy(FORMAT_1, tmp_path / "run.npz")) as arrays:
        counts, runs = arrays["gillespie/counts"], int(arrays["gillespie/runs"])
    run, exact = me.evolve(*problem, **options, checkpoint=tmp_path / "run.npz"), me.evolve(*problem, method="exact")
    added = me.evolve(*problem, **SAMPLED | {"seed": 1}, runs=(more := int(run.diagnostics.runs) - runs))
    np.testing.assert_allclose(run.marginals * (runs + more), counts + added.marginals * more)
    assert run.converged and abs(run.marginals - exact.marginals).max() <= run.error
    for ask in (lambda each: each.state(2).count_distribution(), lambda each: each.transitions("S -> I")):
        assert (abs(ask(run) - ask(exact)) <= ask(run).error).all()
    assert me.evolve(*problem, **options, checkpoint=tmp_path / "run.npz").marginals.equals(run.marginals)
