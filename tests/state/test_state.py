import functools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpsepi as me
from tests.oracle import marginals_of, sir_case

GRAPH = nx.Graph([("d", "a"), ("c", "e"), ("b", "a"), ("b", "e"), ("d", "c"), ("d", "f")])
CASE = sir_case(GRAPH, 1.2, 0.7, ["a"], [0.6, 1.5])
JOINT = CASE.joints[-1]
both = pytest.mark.parametrize("method", ["mps", "exact"])
events = st.dictionaries(st.sampled_from(list(GRAPH)), st.lists(st.sampled_from("SIR"), min_size=1, unique=True))


@functools.cache
def state_by(method, time=1.5):
    return CASE.evolve(method=method, tol=1e-9).state(time)


def restricted(event):
    return JOINT * functools.reduce(
        np.multiply.outer, [np.isin(list("SIR"), event.get(node, list("SIR"))) for node in GRAPH]
    )


@both
def test_the_dense_and_quimb_forms_are_the_distribution(method):
    state = state_by(method)
    from_quimb = np.reshape(state.to_quimb().to_dense(), CASE.shape).transpose(
        [state.order.index(node) for node in GRAPH]
    )
    for dense in (state.to_dense(), from_quimb):
        np.testing.assert_allclose(dense, JOINT, atol=1e-9)
    np.testing.assert_allclose(state.marginals(), marginals_of(JOINT), atol=1e-9)
    assert state.bond_dimensions == state.to_quimb().bond_sizes()
    assert all(np.less_equal(state.bond_dimensions, [3, 9, 27, 9, 3]))


@both
@given(events)
def test_probabilities_and_conditioning_follow_the_dense_table(method, event):
    state, expected = state_by(method), restricted(event)
    assert state.probability(event) == pytest.approx(expected.sum(), abs=2e-9)
    if expected.sum() > 1e-3:
        assert state.log_probability(event) == pytest.approx(np.log(expected.sum()), abs=1e-5)
        posterior = state.condition(event)
        np.testing.assert_allclose(posterior.to_dense(), expected / expected.sum(), atol=1e-6)
        np.testing.assert_allclose(posterior.marginals(), marginals_of(expected) / expected.sum(), atol=1e-6)
        assert posterior.error is None


@both
def test_no_call_changes_a_state(method):
    state = state_by(method)
    before, marginals = state.to_dense(), state.marginals().copy()
    state.condition({"b": "I"})
    state.to_dense()[...] = state.marginals()[...] = 0
    for array in state.to_quimb().arrays:
        array[...] = 0
    me.evolve(CASE.model, GRAPH, state, 1)
    np.testing.assert_array_equal(state.to_dense(), before)
    assert state.marginals().equals(marginals)


@both
def test_samples_follow_the_joint_distribution(method):
    table = state_by(method).sample(40_000, seed=1)
    assert list(table.columns) == list(GRAPH)
    assert table.equals(state_by(method).sample(40_000, seed=1))
    for event in ({"a": ["I"]}, {"b": ["S"], "f": ["R", "I"]}, {"c": ["I"], "d": ["R"], "e": ["S"]}):
        assert table[list(event)].isin(event).all(axis=1).mean() == pytest.approx(restricted(event).sum(), abs=0.01)


@both
@pytest.mark.parametrize("event", [{"a": "S"}, {"b": []}])
def test_conditioning_on_the_impossible_is_an_error(method, event):
    with pytest.raises(me.InputError, match="probability 0"):
        state_by(method).condition(event)


def test_an_impossible_event_that_truncation_gave_some_weight_is_refused():
    state = me.evolve(me.SIR(1, 0.5), nx.cycle_graph(7), {"I": [0]}, 1, tol=1e-2).state(1)
    with pytest.raises(me.InputError, match="probability 0"):
        state.condition({1: "S", 6: "S", 3: "I"})


def test_conditioning_on_an_event_below_the_error_warns():
    state = me.evolve(me.SIS(1, 1), nx.path_graph(30), {"I": 0.5}, 0.5, tol=1e-2).state(0.5)
    with pytest.warns(me.AccuracyWarning, match="below the state's error"):
        state.condition(dict.fromkeys(range(29), "I"))


def test_a_state_is_whole_where_the_epidemic_has_not_reached():
    run = me.evolve(me.SIS(0.8, 1), nx.ladder_graph(150), {"I": [0]}, 1.5, tol=1e-4)
    assert abs(run.state(1.5).marginals() - run.marginals[0]).max() < 1e-12


def test_a_probability_far_below_the_smallest_float_has_a_logarithm():
    graph = nx.empty_graph(2000)
    state = me.evolve(me.SIS(1, 1), graph, {"I": 1.0}, 5).state(5)
    assert state.log_probability(dict.fromkeys(graph, "I")) == pytest.approx(-10_000)


@both
@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-6},
        {"tol": 1e-6, "order": "abcdef"},
        {"method": "exact"},
        {"method": "gillespie", "tol": 5e-3, "seed": 0},
    ],
)
def test_a_state_continues_under_any_method_with_nodes_matched_by_name(method, options):
    relisted = nx.Graph(sorted(GRAPH.edges))
    options = {key: list(value) if key == "order" else value for key, value in options.items()}
    run = me.evolve(CASE.model, relisted, state_by(method, 0.6), 0.9, **options)
    assert abs(run.marginals.sel(node=list(GRAPH))[0] - marginals_of(JOINT)).max() <= run.error + 1e-9


def test_a_conditioned_state_continues_on_a_long_path():
    """SI from one end is a Poisson front: given where it stands, it starts afresh."""
    graph = nx.path_graph(60)
    seen = me.evolve(me.SI(1), graph, {"I": [0]}, 5, tol=1e-6).state(5).condition({7: "I", 8: "S"})
    continued, fresh = (me.evolve(me.SI(1), graph, start, 3, tol=1e-5) for start in (seen, {"I": range(8)}))
    assert abs(continued.marginals - fresh.marginals).max() < 1e-4


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda state: state.probability({"z": "I"}), 'Node "z" is not'),
        (lambda state: state.probability({"a": "IR"}), '"IR" is not in the model'),
        (lambda state: state.condition(["a"]), "Map nodes to compartments"),
        (lambda state: state.sample(0), "is 0"),
        (lambda state: me.evolve(CASE.model, nx.path_graph("abcdefg"), state, 1), 'lacks node "g"'),
        (lambda state: me.evolve(me.SI(1), GRAPH, state, 1), '"R" is not in the model'),
        (lambda state: me.evolve(me.SI(1), nx.path_graph(50), {"I": [0]}, 0).state(0).to_dense(), r"2\^50"),
    ],
)
def test_a_bad_request_is_refused_by_name(call, words):
    with pytest.raises(me.InputError, match=words):
        call(state_by("mps"))


def test_negative_mass_is_reported_and_its_estimate_is_near_the_truth():
    run = me.evolve(me.SIS(1.5, 1), nx.ladder_graph(9), {"I": [0]}, 2, dt=0.1, max_bond=3)
    truth = np.maximum(-run.state(2).to_dense(), 0).sum()
    assert truth > 1e-3
    assert truth / 3 < run.diagnostics.negative_mass.item() < 3 * truth
