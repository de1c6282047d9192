"""Markov chains that are small enough to solve whole, without any of mpsepi.

Nodes that are alike form a class, and only their number in each compartment matters. So a star of 600 has a lumped
chain of about a thousand states. A small network of any shape is the case in which each class is one node.
"""

import functools
import itertools
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy import sparse, special, stats

import mpsepi as me
from tests.inference.oracle import propagate

ROUNDING = 1e-12  # Of a probability that is computed here.


@dataclass
class WorkingMPS:
    """`counts[class, compartment, state]`. `flows` holds the jump rates `[after, before]` of each named rate."""

    model: me.Model
    graph: nx.Graph
    initial: object
    members: list
    counts: np.ndarray
    flows: dict
    start: np.ndarray

    @property
    def problem(self):
        return self.model, self.graph, self.initial

    @property
    def singles(self):
        """From each node that is a class of its own to that class."""
        return {nodes[0]: k for k, nodes in enumerate(self.members) if len(nodes) == 1}

    def generator(self, **factors):
        jumps = sum(factors.get(name, 1.0) * flow for name, flow in self.flows.items())
        return sparse.csr_array(jumps - sparse.diags_array(jumps.sum(axis=0)))

    def at(self, times):
        generator, vectors = self.generator(), [self.start]
        for interval in np.diff(times, prepend=0):
            vectors.append(propagate(generator, vectors[-1], interval))
        return np.array(vectors[1:])

    def marginals(self, vectors):
        """`[..., node, compartment]`, in the order of `list(graph)`."""
        of_node = {node: k for k, nodes in enumerate(self.members) for node in nodes}
        shares = self.counts / self.counts.sum(axis=1, keepdims=True)
        return np.einsum("kcs,...s->...kc", shares, vectors)[..., [of_node[node] for node in self.graph], :]

    def is_in(self, node, name):
        return self.counts[self.singles[node], self.model.compartments.index(name)]

    def number_in(self, names):
        return self.counts[:, np.isin(self.model.compartments, names)].sum(axis=(0, 1))

    def count_distribution(self, vector, names):
        return np.bincount(self.number_in(names), vector, len(self.graph) + 1)

    @property
    def log_multiplicity(self):
        """Of the configurations in each state."""
        return special.gammaln(self.counts.sum(axis=1) + 1).sum(axis=0) - special.gammaln(self.counts + 1).sum((0, 1))

    def posterior(self, seen, times, **factors):
        """Smoothed and filtered vectors, and the log-likelihood. `seen` holds (time, likelihood by state)."""
        generator, stops = self.generator(**factors), sorted({0.0, *times, *(time for time, _ in seen)})
        tables = {stop: np.prod([np.ones(len(self.start)), *(t for at, t in seen if at == stop)], 0) for stop in stops}
        intervals, p, filtered, log_likelihood = np.diff(stops, prepend=0), self.start, {}, 0.0
        for stop, interval in zip(stops, intervals, strict=True):
            p = propagate(generator, p, interval) * tables[stop]
            log_likelihood += np.log(p.sum())
            filtered[stop] = p = p / p.sum()
        b, smoothed = np.ones(len(p)), {}
        for stop, interval in zip(stops[::-1], intervals[::-1], strict=True):
            smoothed[stop] = filtered[stop] * b / (filtered[stop] @ b)
            b = propagate(generator.T, b * tables[stop], interval)
            b /= b.max()
        return *(np.array([each[time] for time in times]) for each in (smoothed, filtered)), log_likelihood

    def absorption(self, active):
        """Where the chain ends, the mean time until then, and the relative rounding of both."""
        alive, generator = self.number_in(active) > 0, self.generator()
        factors = sparse.linalg.splu(sparse.csc_array(-generator[alive][:, alive]))
        spent, longest = factors.solve(self.start[alive]), abs(factors.solve(np.ones(alive.sum()), "T")).max()
        ends = (self.start + generator[:, alive] @ spent) * ~alive
        return ends, spent.sum(), ROUNDING + 1e-15 * longest * abs(generator.diagonal()).max()


def dominant(matrix, stochastic=False):
    """The leading eigenvalue with its right and left vectors, by squaring a matrix that has no negative entry."""
    matrix = matrix.toarray()
    power = np.eye(len(matrix)) + matrix / (2 * abs(matrix.diagonal()).max())
    for _ in range(150 if stochastic else 60):
        power = power @ power
        power /= power.sum(axis=0) if stochastic else power.max()
        power[power < 1e-150] = 0.0
    right, left = power.sum(axis=1) / power.sum(), power.sum(axis=0)
    return left @ matrix @ right / (left @ right), right, left


def of_case(case):
    """From a `tests.oracle.Case`."""
    d, n = len(case.compartments), len(case.graph)
    counts = (np.indices(case.shape).reshape(n, 1, -1) == np.arange(d)[:, None]).astype(int)
    flows = {"all": case.generator - sparse.diags_array(case.generator.diagonal())}
    return WorkingMPS(
        case.model, case.graph, case.start, [[node] for node in case.graph], counts, flows, case.start_vector
    )


def of_classes(sizes, weights, rules, compartments, chances):
    """`weights[k, j]` is that of the edge from each node of class k to each other one of class j.

    A rule is (name, infector or None, before, after, rate by class). `chances[k]` is of starting in I, and None
    stands for one unknown source. The nodes are numbered class by class.
    """
    ends, d, place = np.cumsum(sizes), len(compartments), compartments.index
    members = [list(range(end - size, end)) for size, end in zip(sizes, ends.tolist(), strict=True)]
    graph = nx.empty_graph(int(ends[-1]), nx.DiGraph)
    for k, j in zip(*np.nonzero(weights), strict=True):
        graph.add_edges_from(((a, b) for a in members[k] for b in members[j] if a != b), weight=weights[k, j])

    def by_node(values):
        return {node: float(value) for nodes, value in zip(members, values, strict=True) for node in nodes}

    texts = [f"{by} + {a} -> {by} + {b} : {name}" if by else f"{a} -> {b} : {name}" for name, by, a, b, _ in rules]
    model = me.Model(texts, compartments, **{rule[0]: by_node(rule[4]) for rule in rules})

    tables = [_compositions(size, d) for size in sizes]
    shape = tuple(map(len, tables))
    index = np.indices(shape).reshape(len(sizes), -1)
    counts, flows = np.array([table[row].T for table, row in zip(tables, index, strict=True)]), {}
    for name, by, before, after, rates in rules:
        flows[name] = sparse.csr_array((index.shape[1],) * 2)
        for k, table in enumerate(tables):
            rate = rates[k] * counts[k, place(before)] * (weights[:, k] @ counts[:, place(by)] if by else 1.0)
            number, move = {tuple(row): i for i, row in enumerate(table)}, np.eye(d, dtype=int)
            following = np.array(
                [number.get(tuple(row + move[place(after)] - move[place(before)]), 0) for row in table]
            )
            moved = index.copy()
            moved[k] = following[index[k]]
            places = np.ravel_multi_index(moved, shape)[rate > 0], np.flatnonzero(rate > 0)
            flows[name] += sparse.csr_array((rate[rate > 0], places), shape=flows[name].shape)

    infected, clean = counts[:, place("I")], (counts[:, 0] + counts[:, place("I")]).sum(axis=0) == ends[-1]
    if chances is None:
        start = clean * (infected.sum(axis=0) == 1) * (np.array(sizes) @ infected) / ends[-1]
        return WorkingMPS(model, graph, me.one_of("I"), members, counts, flows, start)
    start = clean * stats.binom.pmf(infected.T, sizes, chances).prod(axis=1)
    return WorkingMPS(model, graph, {"I": by_node(chances)}, members, counts, flows, start)


@functools.cache
def _compositions(size, d):
    bars = np.array(list(itertools.combinations(range(size + d - 1), d - 1)))
    return np.diff(bars, prepend=-1, append=size + d - 1) - 1
