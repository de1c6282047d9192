"""Closures under timed contacts, schedules, functions of time and pulses."""

import itertools

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mpsepi as me

# The pairs that ever meet form a tree, on which the pair closure of SIR is exact.
ROWS = [(0, 1, 0, 1, 1.5), (0.5, 1.5, 1, 2, 2), (0.25, 0.75, 3, 1, 1), (1.25, 2, 1, 3, 0.5), (1.75, 3, 0, 1, 3)]
TIMES = [0, 1.1, 2, 3]


def wave(time):
    return 1 + np.sin(3 * time)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        me.SIR(1, 0.4),
        me.SIR(wave, me.Schedule({0: 0.5, 0.6: 0, 2.2: 1})).with_stages({"I": 2}),
        me.SIR(1, 0.4).with_pulses(me.Pulse([0.6, 2], "S -> R", {0: 0, 1: 0.5, 2: 0.2, 3: 0.1})),
    ],
    ids=["steady", "changing", "pulses"],
)
def test_the_pair_closure_is_exact_for_sir_on_a_tree_of_contacts(model, directed):
    problem = model, me.Contacts.from_rows(ROWS, directed=directed), {"I": [0]}, TIMES
    pair, exact = (me.evolve(*problem, method=method) for method in ("pair", "exact"))
    assert abs(pair.marginals - exact.marginals).max() < 1e-7 and pair.error is None
    assert abs(pair.transitions("S -> I") - exact.transitions("S -> I")).max() < 1e-6


@pytest.mark.parametrize("method", ["mean-field", "homogeneous"])
def test_mean_field_follows_its_own_equations_between_changes(method):
    def slope(time, p, weights):
        pressure = p @ weights if method == "mean-field" else p * weights.sum() / 4
        return wave(time) * (1 - p) * pressure - 0.4 * p

    p = np.array([1.0, 0, 0, 0]) if method == "mean-field" else np.full(4, 0.25)
    for begin, end in itertools.pairwise(np.arange(13) / 4):
        weights = np.zeros((4, 4))
        for start, stop, i, j, weight in ROWS:
            weights[i, j] += weight * (start <= begin < stop)
        p = solve_ivp(slope, (begin, end), p, args=(weights,), rtol=1e-10, atol=1e-12).y[:, -1] * (1 - 0.5 * (end == 2))
    model = me.SIS(wave, 0.4).with_pulses(me.Pulse(2, "I -> S", 0.5))
    run = me.evolve(model, me.Contacts.from_rows(ROWS, directed=True), {"I": [0]}, TIMES, method=method)
    assert run.marginals.sel(time=3, compartment="I").values == pytest.approx(p, abs=1e-7)


def test_a_comparison_takes_a_network_that_is_empty_at_times():
    week = me.Schedule({0: nx.empty_graph(2), 1: nx.path_graph(2), 2: nx.empty_graph(2)})
    found = me.compare(me.SI(1), week, {"I": [0]}, [0.5, 3], reference="exact").marginals.sel(node=1, compartment="I")
    for closure in ("pair", "mean-field"):
        assert found.sel(solver=closure).values == pytest.approx([0, 1 - np.exp(-1)], abs=1e-7)
