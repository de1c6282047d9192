"""The joint distributions of neighbours at time 0."""

import itertools

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.solvers.clock import Clock
from mpsepi.solvers.problem import Problem
from mpsepi.state.dense import DenseState
from mpsepi.state.trains import bonds_of


def pair_tables(problem: Problem, edges: Ints, clock: Clock) -> Floats:
    """`[first end's compartment, second end's, edge]`."""
    state, space = problem.start.state, problem.terms.space
    first, second = (state._marginals()[ends].T for ends in edges.T)
    tables = first[:, None] * second
    if (source := problem.start.source) is not None:
        rest = space.compartment(problem.model.default, "one_of")
        tables[source, source], tables[source, rest], tables[rest, source] = 0.0, first[source], second[source]
        tables[rest, rest] = np.maximum(first[rest] - second[source], 0)
    elif isinstance(state, DenseState):
        for number, ends in enumerate(edges):
            clock.check()
            tables[:, :, number] = state._joint(ends)
    elif max(bonds_of(state._train())) > 1:
        unit = np.eye(space.d)
        for s, t in itertools.product(range(space.d), repeat=2):
            clock.check()
            tables[s, t] += state._of_pairs(edges, unit[s], unit[t])
    return tables
