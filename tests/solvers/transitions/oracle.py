"""Expected numbers of moves from an augmented master equation, without any of mpsepi.

Beside p(x) goes c(x) = E[the count; the configuration is x, and the evidence so far], for each node and output time:

    dp/dt = Q p,        dc/dt = Q c + (the counted jumps) p   until that time, and Q c afterwards.

So it needs neither a backward pass nor a balance.
"""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

from tests.oracle import Case
from tests.solvers.varying_oracle import Course, Varying


def as_varying(case):
    if isinstance(case, Varying):
        return case
    rules = [(a, b, Course(rate, lambda _, rate=rate: rate), None) for a, b, rate in case.rules]
    layers = {"one": Course(case.graph, lambda _: case.graph)}
    return Varying(case.compartments, rules, case.graph, case.start, case.times, layers, [])


def moves_in(case):
    return sorted({(a, b) for rule in case.rules for a, b in zip(*rule[:2], strict=True) if a != b})


def expected_moves(case, counted, seen=()):
    """`[time, node]`, of all the `counted` pairs of compartments together."""
    case, n = as_varying(case), len(case.graph)
    courses, end = (
        [*(rule[2] for rule in case.rules), *case.layers.values()],
        max([*case.times, *(s[0] for s in seen)]),
    )
    stops = {0, *case.times, *(each[0] for each in [*seen, *case.pulses]), *(t for c in courses for t in c.breaks)}
    columns = np.zeros((len(case.start_vector), 1 + len(case.times) * n))
    columns[:, 0] = case.start_vector
    for begin, stop in itertools.pairwise([0, *sorted(time for time in stops if time <= end)]):
        if stop > begin:
            change = _derivative(case, counted, (begin + stop) / 2)
            found = solve_ivp(change, (begin, stop), columns.ravel(), "DOP853", rtol=1e-12, atol=1e-15)
            columns = found.y[:, -1].reshape(columns.shape)
        columns = np.column_stack([case._pulsed(each, stop) for each in columns.T])
        columns *= case._likelihood(seen, stop)[:, None]
        columns /= columns[:, 0].sum()
    return columns[:, 1:].sum(axis=0).reshape(-1, n)


def _derivative(case, counted, middle):
    size, nodes, parts = len(case.start_vector), list(case.graph), []
    numbers = np.arange(size).reshape(case.shape)
    for before, after, rate, layer in case.rules:
        graphs = [each.at(middle) for name, each in case.layers.items() if layer in (None, name)]
        varies = callable(rate.given)
        rule = before, after, 1.0 if varies else rate.at(middle)
        generator, counts = np.zeros((size, size)), np.zeros((size, len(nodes), size))
        for graph in graphs if len(before) == 2 else [case.graph]:
            for ends, a, b, value in Case([], [rule], graph, {}, []).jumps():
                source, target = (numbers[case._index(ends, side)].ravel() for side in (a, b))
                generator[target, source] += value
                generator[source, source] -= value
                for node, move in zip(ends, zip(a, b, strict=True), strict=True):
                    counts[target, nodes.index(node), source] += value * (move in counted)
        parts.append((rate.at if varies else lambda _: 1.0, generator, counts))
    still_counting = np.array(case.times) > middle

    def derivative(time, flat):
        columns = flat.reshape(size, -1)
        change = np.zeros_like(columns)
        for factor, generator, counts in parts:
            change += factor(time) * generator @ columns
            gains = (counts @ columns[:, 0])[:, None] * still_counting[:, None]
            change[:, 1:] += factor(time) * gains.reshape(size, -1)
        return change.ravel()

    return derivative
