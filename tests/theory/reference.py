"""Answers by other routes than the formulas: the oracle's generator, in exact or in very long arithmetic."""

import decimal
import math
from fractions import Fraction

import networkx as nx
import numpy as np

from tests.oracle import Case, marginals_of

INFECTION = ("I", "S"), ("I", "I")


def si_case(graph, sources, times=(0,), tau=1.0):
    return Case(["S", "I"], [(*INFECTION, tau)], graph, {"I": dict.fromkeys(sources, 1.0)}, list(times))


def problem_of(case):
    return case.model, case.graph, case.start, case.times


def cayley_tree(root_degree, degree, depth):
    return nx.join_trees([(nx.balanced_tree(degree - 1, depth - 1), 0)] * root_degree)


def with_weights(graph, seed, spread=0.7):
    random, graph = np.random.default_rng(seed), graph.copy()
    for *_, data in graph.edges(data=True):
        data["weight"] = float(random.lognormal(0, spread))
    return graph


def taylor(case, order):
    """`[n, node]`: the coefficient of tⁿ in the chance of I, from Qⁿ p / n! in 60 digits."""
    jumps, as_decimals = case.generator.tocoo(), np.vectorize(decimal.Decimal, otypes=[object])
    sources, targets, rates = (part[jumps.row != jumps.col] for part in (jumps.col, jumps.row, jumps.data))
    vector, rates, rows = as_decimals(case.start_vector), as_decimals(rates), []
    with decimal.localcontext(prec=60):
        for n in range(1, order + 2):
            rows.append(marginals_of(vector.reshape(case.shape))[:, 1])
            flows, vector = rates * vector[sources] / n, 0 * vector
            np.add.at(vector, targets, flows)
            np.subtract.at(vector, sources, flows)
    return np.array(rows, dtype=float)


def precise_marginals(case, digits=400):
    """exp(Q t) p by squaring, with so many digits that any float is right, however small."""
    with decimal.localcontext(prec=digits):
        generator = np.vectorize(decimal.Decimal)(case.generator.toarray())
        np.fill_diagonal(generator, 0)
        np.fill_diagonal(generator, -generator.sum(axis=0))
        start, rows = np.vectorize(decimal.Decimal)(case.start_vector), []
        for time in case.times:
            halvings = 60 + max(0, math.frexp(time * abs(case.generator).max())[1])
            step = generator * decimal.Decimal(time) / 2**halvings
            term = total = np.identity(len(start), dtype=object)
            for n in range(1, 8):
                total = total + (term := term @ step / n)
            for _ in range(halvings):
                total = total @ total
            rows.append(marginals_of((total @ start).reshape(case.shape)))
    return np.array(rows, dtype=float)


def precise_wait(rates, time):
    """The chances that a sum of exponentials with distinct rates is above and below `time`, by the textbook's sum."""
    with decimal.localcontext(prec=600):
        rates = [decimal.Decimal(rate) for rate in rates]
        above = sum(
            (-rate * decimal.Decimal(time)).exp()
            * math.prod(other / (other - rate) for other in rates if other != rate)
            for rate in rates
        )
        return float(above), float(1 - above)


def summed(coefficients, time):
    """1 + Σ aₙ tⁿ/n! from n = 1, without rounding."""
    return float(1 + sum(a * Fraction(time) ** n / math.factorial(n) for n, a in enumerate(coefficients, 1)))
