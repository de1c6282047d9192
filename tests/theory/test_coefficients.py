import math

import networkx as nx
import pytest
from numpy.testing import assert_allclose

import mpsepi as me
from mpsepi import theory
from tests.theory.reference import cayley_tree, si_case, summed, taylor


def test_a_chain_is_the_derivative_of_all_nodes_at_its_distance():
    tree = cayley_tree(1, 3, 3)
    depths, exact = nx.shortest_path_length(tree, 0), taylor(si_case(tree, [0]), 8)
    chains = theory.cayley_coefficients(8, degree=3, depth=3, root_degree=1)
    assert list(chains.length) == [2, 3, 4]
    for length in (2, 3, 4):
        level = exact[1:, [depths[node] == length - 1 for node in tree]].sum(axis=1)
        assert_allclose([a / math.factorial(n) for n, a in enumerate(chains.sel(length=length).values, 1)], level)


@pytest.mark.parametrize("size", [3, 4, 7])
def test_the_ring_coefficients_are_the_derivatives_of_its_total(size):
    ring = theory.ring_coefficients(12, size=size)
    exact = taylor(si_case(nx.cycle_graph(size), [0]), 12).sum(axis=1)
    derivatives = [round(exact[n] * math.factorial(n)) for n in range(1, 13)]
    assert list((ring.chain.sum("length") + ring.loop).values) == derivatives


def test_the_ring_coefficients_solve_their_recursions():
    size, ring = 6, theory.ring_coefficients(80, size=6)
    a, b, loop = [0, 0, 2] + [0] * (size - 2), [0] * (size + 1), 0
    for chain, two_ended, closed in zip(ring.chain.values, ring.two_ended.values, ring.loop.values, strict=True):
        assert (list(chain), list(two_ended), closed) == (a[2:], b[2:], loop)
        loop = -2 * loop - 2 * b[size] - a[size]
        b = [0] + [2 * b[k - 1] - 2 * b[k] + a[k - 1] for k in range(1, size + 1)]
        a = [0] + [a[k - 1] - a[k] for k in range(1, size + 1)]


def test_the_series_sum_to_the_closed_forms_where_floats_would_cancel():
    ring = theory.ring_coefficients(250, size=30)
    assert summed((ring.chain.sum("length") + ring.loop).values, 20) == pytest.approx(
        theory.ring_infected(1, 20, size=30).item(), rel=1e-14
    )
    for depth in (9, math.inf):
        chains = theory.cayley_coefficients(120, degree=4, depth=depth, root_degree=2).sum("length").values
        closed = theory.cayley_infected(1, 10, degree=4, depth=depth, root_degree=2).item()
        assert summed(chains, 10) == pytest.approx(closed, rel=1e-13)


@pytest.mark.parametrize(("order", "size"), [(0, 5), (10**6, 5), (3, 2), (3, "5")])
def test_bad_input_is_refused(order, size):
    with pytest.raises(me.InputError, match=r"(order|size) is"):
        theory.ring_coefficients(order, size=size)
