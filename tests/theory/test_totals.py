import decimal
import math

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mpsepi as me
from mpsepi import theory
from tests.theory.reference import cayley_tree, si_case

TIMES = [0, 0.01, 0.7, 3]


@pytest.mark.parametrize(("first", "degree", "depth"), [(3, 3, 2), (1, 3, 3), (2, 2, 4), (1, 5, 2), (4, 7, 1)])
def test_a_cayley_tree_agrees_with_the_master_equation(first, degree, depth):
    exact = si_case(cayley_tree(first, degree, depth), [0], TIMES, 1.2).marginals[..., 1].sum(axis=1)
    assert_allclose(theory.cayley_infected(1.2, TIMES, degree=degree, depth=depth, root_degree=first), exact, 1e-13)


@pytest.mark.parametrize("size", [3, 4, 9])
def test_a_ring_agrees_with_the_master_equation_and_with_print(size):
    exact = si_case(nx.cycle_graph(size), [0], TIMES, 1.2).marginals[..., 1].sum(axis=1)
    assert_allclose(theory.ring_infected(1.2, TIMES, size=size), exact, rtol=1e-13)
    x = 2.4 * np.array(TIMES)
    printed = 1 - x**size * np.exp(-x) / math.factorial(size) + (1 - size + x) / size * special.gammaincc(size, x)
    assert_allclose(size * printed, exact, rtol=1e-13)


def test_the_trees_of_the_figure_fill_up():
    sizes = [theory.cayley_infected(1, 1e100, degree=3, depth=depth).item() for depth in range(10)]
    assert_allclose(sizes, [1, 4, 10, 22, 46, 94, 190, 382, 766, 1534], rtol=1e-14)
    assert theory.cayley_infected(1, 1e3, degree=1, root_degree=5).item() == 6


@pytest.mark.parametrize("degree", [2, 3, 6])
def test_an_endless_tree_is_the_limit_of_deep_ones(degree):
    times = np.array([0, 1e-12, 1, 30])
    endless = 1 + 4 * times * special.exprel((degree - 2) * times)
    for depth in (1000, 10**15, math.inf):
        assert_allclose(theory.cayley_infected(1, times, degree=degree, depth=depth, root_degree=4), endless, 1e-12)


@pytest.mark.parametrize(("degree", "depth", "time"), [(1001, 480, 0.5), (3, 1300, 650), (10**9, 30, 1e-8)])
def test_huge_levels_with_tiny_chances_are_counted(degree, depth, time):
    with decimal.localcontext(prec=1600):
        chance = (-decimal.Decimal(time)).exp()
        beyond, total = 1 - chance, 1
        for level in range(1, depth + 1):
            total += degree * (degree - 1) ** (level - 1) * beyond
            chance *= decimal.Decimal(time) / level
            beyond -= chance
    assert theory.cayley_infected(1, time, degree=degree, depth=depth).item() == pytest.approx(float(total), rel=1e-11)


def test_a_huge_ring_grows_as_a_line_until_it_is_full():
    size = 10**12
    early, halfway, nearly, late = theory.ring_infected(0.5, [1e-9, 5e11, size - 1, 1e100], size=size).values
    assert (early, halfway, late) == (1 + 1e-9, 1 + 5e11, size)
    assert size - nearly == pytest.approx(math.sqrt(size / (2 * math.pi)), rel=1e-7)
    assert theory.ring_infected(3, 7, size=math.inf).sel(time=7) == 43


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.cayley_infected(1, [1, 800], degree=3), "By time 800 more than 1e308"),
        (lambda: theory.cayley_infected(1, 1e9, degree=3, depth=2000), "more than 1e308"),
        (lambda: theory.cayley_infected(1, 1, degree=0), "degree is 0"),
        (lambda: theory.cayley_infected(1, 1, degree=3, depth=2.5), "depth is 2.5.*math.inf"),
        (lambda: theory.cayley_infected(-1, 1, degree=3), "tau is -1"),
        (lambda: theory.ring_infected(1, 1, size=2), "size is 2"),
        (lambda: theory.ring_infected(1, 1, size=10**400), "size is 1000"),
        (lambda: theory.ring_infected(1, [-1], size=5), "times is -1"),
        (lambda: theory.logistic_gate(1e300, 1e100), "shorter unit"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(me.InputError, match=message):
        call()
