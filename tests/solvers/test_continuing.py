"""Runs that start from a State, whichever solver made it and however its nodes are related."""

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.state.mps.truncation import Metric
from mpsepi.state.mps.working import prepared

MODEL, PATH = me.SIR(1, 1), nx.path_graph(5)
SPLIT = {1: "S", 3: "S"}


@pytest.mark.parametrize("maker", ["exact", "mps"])
@pytest.mark.parametrize(
    ("initial", "time", "event"),
    [
        ({"I": [0]}, 0, None),
        ({"I": {0: 0.01}}, 0, None),
        ({"I": 0.02}, 0.5, SPLIT),
        ({"I": 0.3}, 0.5, dict(enumerate("SIRSI"))),
        ({"I": 0.3}, 0.5, {2: "S"}),
    ],
)
def test_independent_nodes_go_on_as_the_exact_solver_has_it(maker, initial, time, event):
    state = me.evolve(MODEL, PATH, initial, time, method=maker, tol=1e-7).state(time)
    state = state if event is None else state.condition(event)
    for call, question in ((me.evolve, [1]), (me.infer, [[(1, 4, ["S", "R"])]])):
        run, exact = (call(MODEL, PATH, state, *question, method=method) for method in ("mps", "exact"))
        assert run.converged and abs(run.marginals - exact.marginals).max() <= run.error + 1e-12


def test_a_rare_source_keeps_its_sign():
    state = me.evolve(me.SI(1), nx.path_graph(2), {"I": {0: 1e-6}}, 0, method="exact").state(0)
    run = me.evolve(me.SI(1), nx.path_graph(2), state, 1, watch={"far": lambda s: s.probability({1: "I"})})
    assert run.state(1).probability({1: "I"}) == pytest.approx(1e-6 * (1 - np.exp(-1)), rel=1e-2)


def test_factors_on_the_sites_of_a_product_do_not_matter():
    rows = np.random.default_rng(0).dirichlet(np.ones(3), 4)
    train = [factor * row[None, :, None] for factor, row in zip((-2, 0.25, -1, 2), rows, strict=True)]
    assert np.allclose(np.squeeze(prepared(train, Metric())[0].mps()), rows)


def test_an_error_that_conditioning_has_magnified_is_not_passed_on_in_silence():
    model, path = me.SEIR(3, 2, 1), nx.path_graph(8)
    state = me.evolve(model, path, {"I": [0]}, 1).state(1)
    assert me.evolve(model, path, state.condition({0: "I"}), 1).converged
    for rare in (state.condition({5: "I"}), state.condition({5: "I"}).condition({7: "S"})):
        with pytest.warns(me.AccuracyWarning, match="initial State has an error"):
            me.evolve(model, path, rare, 1)


def test_an_unchecked_state_is_not_passed_on_in_silence():
    state = me.evolve(MODEL, PATH, {"I": 0.3}, 1, dt=0.5, max_bond=2).state(1)
    assert me.evolve(MODEL, PATH, state, 1, dt=0.5, max_bond=2).error is None
    for call in (lambda: me.evolve(MODEL, PATH, state, 1), lambda: me.final_size(MODEL, PATH, state)):
        with pytest.warns(me.AccuracyWarning, match="initial State has no error estimate"):
            call()
