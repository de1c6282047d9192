"""The joint distributions of neighbours at time 0."""

import itertools

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.runs.clock import Clock
from mpsepi.runs.problem import Problem
from mpsepi.state.dense import DenseStorage
from mpsepi.state.mps.algebra import bonds_of
from mpsepi.state.storage import ReadsPairs


def pair_tables(problem: Problem, edges: Ints, clock: Clock) -> Floats:
    """`[first end's compartment, second end's, edge]`."""
    state, space = problem.start.state, problem.terms.space
    first, second = (state.storage.marginals()[ends].T for ends in edges.T)
    tables = first[:, None] * second
    if (source := problem.start.source) is not None:
        # At most one of the two is the source. Otherwise each has its own chances, which a pulse may have changed.
        rests = [np.delete(end, source, axis=0) for end in (first, second)]
        shares = [np.insert(rest / np.maximum(rest.sum(axis=0), 1e-300), source, 0.0, axis=0) for rest in rests]
        tables = shares[0][:, None] * shares[1] * np.maximum(1 - first[source] - second[source], 0)
        tables[source], tables[:, source] = first[source] * shares[1], second[source] * shares[0]
    elif isinstance(state.storage, DenseStorage):
        for number, ends in enumerate(edges):
            clock.check()
            tables[:, :, number] = state.storage.joint(ends)
    elif isinstance(state.storage, ReadsPairs) or max(bonds_of(state._mps())) > 1:
        unit = np.eye(space.d)
        for s, t in itertools.product(range(space.d), repeat=2):
            clock.check()
            tables[s, t] += state._of_pairs(edges, unit[s], unit[t])
    return tables
