"""Each correction in docs/theory.md: the right form holds, and the printed one does not."""

import math

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize

import mpsepi as me
from mpsepi import theory
from tests.oracle import marginals_of, sir_case, sis_case
from tests.theory.reference import si_case, taylor, with_weights

EDGE = nx.path_graph(2)


def slopes(case):
    return marginals_of((case.generator @ case.start_vector).reshape(case.shape))


def test_16_rates_above_one_still_give_probabilities():
    gate = linalg.expm(sis_case(EDGE, 40, 7, [], [0]).generator.toarray() * 0.3)
    assert gate.min() >= 0
    assert_allclose(gate.sum(axis=0), 1)


@pytest.mark.parametrize("gamma", [0, 0.6], ids=["43", "59"])
def test_mean_field_sums_over_the_edges_into_a_node(gamma):
    case, infected = (
        sis_case(with_weights(nx.complete_graph(3, nx.DiGraph), 1), 2, gamma, [], [0]),
        np.r_[0.1, 0.5, 0.8],
    )
    case.start = {"I": dict(enumerate(infected))}
    weights = nx.to_numpy_array(case.graph)
    right, printed = (2 * (1 - infected) * (a @ infected) - gamma * infected for a in (weights.T, weights))
    assert_allclose(slopes(case)[:, 1], right)
    assert abs(printed.sum() - right.sum()) > 0.01


def test_60_the_final_size_is_beyond_the_share_at_the_peak():
    def rates(_, y):
        return [-2 * y[0] * y[1], 2 * y[0] * y[1] - y[1]]

    final = 1 - integrate.solve_ivp(rates, (0, 100), [1 - 1e-7, 1e-7], rtol=1e-9, atol=1e-14).y[0, -1]
    assert final == pytest.approx(optimize.brentq(lambda r: 1 - math.exp(-2 * r) - r, 0.1, 1), abs=1e-6)
    assert final == pytest.approx(0.797, abs=1e-3)


def test_65_the_product_state_of_sir_is_a_turning_point_and_not_steady():
    r, x = 4, 0.3
    case = sir_case(EDGE, r, 1, [], [0])
    case.start = {"I": dict.fromkeys(EDGE, x), "R": dict.fromkeys(EDGE, 1 - 1 / r - x)}
    assert_allclose(slopes(case), [[-x, 0, x]] * 2, atol=1e-15)


def test_80_the_sums_run_over_ordered_nodes():
    case = si_case(nx.star_graph(2), [0])
    [fork] = [diagram for diagram in theory.subgraph_diagrams(2) if diagram.out_degree[0] == 2]
    assert (case.generator @ case.generator @ case.start_vector)[-1] == 2 * fork.graph["coefficient"] == 2


def test_99_coefficients_vanish_below_order_k_minus_one():
    ring, exact = theory.ring_coefficients(8, size=9), taylor(si_case(nx.cycle_graph(9), [0]), 4)
    for k in (3, 4, 5):
        assert exact[k - 2, k - 1] == 0 < exact[k - 1, k - 1]
        for name in ("chain", "two_ended"):
            assert ring[name].sel(length=k, order=k - 2) == 0 < ring[name].sel(length=k, order=k - 1)


def test_107_and_111_the_gate_holds_the_chance_of_the_later_state():
    earlier = me.evolve(me.SI(1), EDGE, {"I": 0.4}, 1, method="exact").state(1).condition({0: "S", 1: "I"})
    later = me.evolve(me.SI(1), EDGE, earlier, 0.5, method="exact").state(0.5).probability({0: "I", 1: "I"})
    assert later == pytest.approx(theory.logistic_gate(1, 0.5).sel(after="II", before="SI").item())
    assert later < 1


@pytest.mark.parametrize("x", [0.05, 2 / 9, 0.25])
def test_58_is_right_as_printed_and_each_of_its_states_is_a_maximum(x):
    r, generator = 3, sis_case(EDGE, 3, 1, [], [0]).generator
    slope = generator @ np.array([1 - (r + 1) * x, x, x, (r - 1) * x])
    assert_allclose(marginals_of(slope.reshape(2, 2)), 0, atol=1e-15)
    assert_allclose(marginals_of((generator @ slope).reshape(2, 2))[:, 1], -2 * r * x)
