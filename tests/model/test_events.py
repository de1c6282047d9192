"""Events that compartments settle, which every method takes, and events that cannot be."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpsepi as me
from tests.inference import event_oracle
from tests.oracle import Case

RULES = [(("I", "S"), ("I", "E"), 2.0), (("E",), ("I",), 1.5), (("I",), ("R",), 0.7)]
SEIR = Case(list("SEIR"), RULES, nx.path_graph(3), {"E": {0: 1.0}}, [0.5, 2.0])
LINE_LIST = [
    me.Event(0, "E -> I", (0, 1)),
    me.Event(1, "E -> I", (1, 2)),
    me.Event(2, "E -> I", (0, 2), happened=False),
]


@pytest.mark.parametrize("method", ["exact", "mps", "tree", "gillespie"])
def test_every_method_takes_onsets_and_their_absence(method):
    truth, options = event_oracle.posterior(SEIR, LINE_LIST), {"seed": 0, "tol": 0.02} if method == "gillespie" else {}
    post = SEIR.infer(LINE_LIST, method=method, **options)
    assert post.converged and np.abs(post.marginals - truth.marginals()).max() <= post.error + 1e-12
    score = SEIR.log_likelihood(LINE_LIST, method=method, **options)
    assert abs(score - truth.log_likelihood) <= score.error + 1e-12


@settings(max_examples=40)
@given(st.integers(0, 10_000))
def test_an_event_is_either_exact_on_compartments_or_refused(seed):
    case, seen = event_oracle.random_events(seed)
    for event in seen[1:]:
        try:
            found = case.log_likelihood([event], method="exact")
        except me.InputError as refusal:
            assert "sees only compartments" in str(refusal)
        else:
            assert np.exp(found) == pytest.approx(np.exp(event_oracle.posterior(case, [event]).log_likelihood))


@pytest.mark.parametrize(
    ("model", "initial", "event"),
    [
        (me.SIS(1, 1), {"I": [0]}, me.Event(1, "S -> I", (1, 2))),
        (me.SIR(1, 1).with_pulses([me.Pulse(1.5, "S -> R", 0.5)]), {"I": [0]}, me.Event(1, "S -> I", (1, 2))),
        (me.SIR(1, 1), me.one_of("I"), me.Event(1, "S -> I", (0, 2), happened=False)),
        (me.SIR(1, 1), {"I": [0]}, me.Event(1, "S -> I", (1, 2), happened=False)),
    ],
)
def test_compartments_do_not_settle_a_loop_a_way_around_or_an_earlier_move(model, initial, event):
    with pytest.raises(me.InputError, match='Use method="mcmc"'):
        me.infer(model, nx.path_graph(3), initial, event, method="exact")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either between"),
        ({"between": (1, 2), "at": 1}, "either between"),
        ({"between": (2, 2)}, "or one time as at="),
        ({"between": 2}, "Give two times"),
        ({"between": (-1, 2)}, "A time of an event"),
        ({"at": 0}, "The time of an event"),
        ({"at": 1, "happened": False}, "says nothing"),
        ({"at": 1, "happened": "no"}, "True or False"),
        ({"at": 1, "by": 1}, "its own cause"),
        ({"at": 1, "move": "onset"}, "two different compartments"),
        ({"at": 1, "move": "S -> X"}, "Observation 1, .*X"),
        ({"at": 1, "move": "S -> I"}, 'Observation 1, .*no reaction makes.*"S -> E"'),
        ({"at": 1, "move": "E -> I", "by": 0}, 'no neighbour brings about.*goes with "S -> E"'),
        ({"at": 1, "node": 9}, "Observation 1, .*9"),
        ({"at": 1, "by": 9}, "Observation 1, .*9"),
        ({"at": 1, "node": 2, "by": 0}, "never in contact"),
        ({"between": (1, 2), "node": 0, "origin": "cases.csv, line 3"}, "cases.csv, line 3 cannot hold"),
    ],
)
def test_a_bad_event_is_named(arguments, message):
    with pytest.raises(me.InputError, match=message):
        SEIR.infer([me.Event(**{"node": 1, "move": "S -> E"} | arguments)])


def test_a_node_that_starts_beyond_a_move_has_not_made_it():
    never = me.Event(0, "S -> E", (0, 2), happened=False)
    assert SEIR.log_likelihood([never], method="exact") == pytest.approx(0, abs=1e-12)


def test_one_node_cannot_make_two_moves_at_once_and_a_state_knows_none():
    with pytest.raises(me.InputError, match="another move at just that time"):
        SEIR.infer([me.Event(1, "S -> E", at=1), me.Event(1, "E -> I", at=1)])
    with pytest.raises(me.InputError, match="knows no moves"):
        SEIR.evolve(method="exact").state(2).condition(LINE_LIST)
