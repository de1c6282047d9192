import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.inference.fitting import search
from mpsepi.inference.fitting.objective import Objective
from tests.inference.oracle import forward_backward
from tests.oracle import sir_case

RING = nx.cycle_graph(5)
SEEN = [(0.7, 1, "I"), (0.7, 3, "S"), (1.4, 0, "R"), (1.4, 4, "S"), (2, 2, "I"), (2, 1, "I")]


def dense(tau, gamma):
    return forward_backward(sir_case(RING, tau, gamma, [0], [2]), SEEN).log_likelihood


@pytest.mark.parametrize(("method", "within"), [("exact", 1e-4), ("tebd", 1e-2)])
def test_a_search_by_the_gradient_follows_the_dense_likelihood_to_its_maximum(method, within, monkeypatch):
    calls, own = [], Objective.with_gradient

    def noted(objective, point, *others):
        calls.append((objective.rates(point), point.copy(), *own(objective, point, *others)))
        return calls[-1][2:]

    monkeypatch.setattr(search, "_FEWEST_FOR_GRADIENT", (2, 2))
    monkeypatch.setattr(Objective, "with_gradient", noted)
    fit = me.fit(me.SIR(0.5, 1), RING, {"I": [0]}, SEEN, ["tau", "gamma"], method=method, level=None)
    for rates, point, value, gradient in (calls[0], calls[-1]):
        rates = np.array(list(rates.values()))
        by_logs = [(dense(*rates * np.exp(step)) - dense(*rates / np.exp(step))) / 2e-4 for step in 1e-4 * np.eye(2)]
        assert [value, *gradient * np.tanh(point)] == pytest.approx([dense(*rates), *by_logs], abs=within)
    best = np.array(list(fit.estimates.values()))
    assert fit.converged and all(
        dense(*best * step) < dense(*best) for step in [*1 + np.eye(2) / 9, *1 - np.eye(2) / 9]
    )
