"""Seeded random problems, and their master equation built one configuration at a time without any of mpsepi."""

import functools
import itertools
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import mpsepi as me


@dataclass
class Case:
    """A rule is (before, after, rate), with the sides as tuples of compartments and the rate a number or a dict."""

    compartments: list
    rules: list
    graph: nx.Graph
    start: dict  # {compartment: {node: probability}}; the rest is in the first compartment.
    times: list

    @property
    def model(self):
        texts = [f"{' + '.join(a)} -> {' + '.join(b)} : k{i}" for i, (a, b, _) in enumerate(self.rules)]
        return me.Model(texts, self.compartments, **{f"k{i}": rule[2] for i, rule in enumerate(self.rules)})

    @property
    def shape(self):
        return (len(self.compartments),) * len(self.graph)

    def evolve(self, **options):
        return me.evolve(self.model, self.graph, self.start, self.times, **options)

    def infer(self, observations, **options):
        return me.infer(self.model, self.graph, self.start, observations, self.times, **options)

    def log_likelihood(self, observations, **options):
        return me.log_likelihood(self.model, self.graph, self.start, observations, **options)

    def jumps(self):
        """(nodes, before, after, rate) for everything that can happen anywhere."""
        arcs = list(self.graph.edges(data="weight", default=1))
        if not self.graph.is_directed():
            arcs += [(j, i, w) for i, j, w in arcs]
        for before, after, rate in self.rules:
            at = rate if isinstance(rate, dict) else dict.fromkeys(self.graph, rate)
            if len(before) == 1:
                yield from (((node,), before, after, at[node]) for node in self.graph)
            else:
                only_first_changes = before[1] == after[1]
                yield from (((j, i) if only_first_changes else (i, j), before, after, at[j] * w) for i, j, w in arcs)

    @functools.cached_property
    def generator(self):
        place = {node: k for k, node in enumerate(self.graph)}
        configurations = list(itertools.product(self.compartments, repeat=len(self.graph)))
        number = {configuration: k for k, configuration in enumerate(configurations)}
        rows, columns, values = [], [], []
        for nodes, before, after, rate in self.jumps():
            places = [place[node] for node in nodes]
            for column, configuration in enumerate(configurations):
                if configuration[places[0]] == before[0] and configuration[places[-1]] == before[-1]:
                    changed = list(configuration)
                    changed[places[0]], changed[places[-1]] = after[0], after[-1]
                    rows += [number[tuple(changed)], column]
                    columns += [column, column]
                    values += [rate, -rate]
        return sparse.csr_array((values, (rows, columns)), shape=(len(number),) * 2, dtype=float)

    @property
    def start_vector(self):
        rows = [[self.start.get(name, {}).get(node, 0) for name in self.compartments[1:]] for node in self.graph]
        return functools.reduce(np.kron, [np.array([1 - sum(row), *row], dtype=float) for row in rows])

    @functools.cached_property
    def joints(self):
        """The distribution at each time, with an axis a node."""
        p, joints = self.start_vector, []
        for interval in np.diff(self.times, prepend=0):
            p = expm_multiply(self.generator * interval, p)
            joints.append(p.reshape(self.shape))
        return np.array(joints)

    @property
    def marginals(self):
        return np.array([marginals_of(joint) for joint in self.joints])


def marginals_of(joint):
    return np.array([np.moveaxis(joint, axis, 0).reshape(len(joint), -1).sum(axis=1) for axis in range(joint.ndim)])


def sis_case(graph, tau, gamma, infected, times):
    rules = [(("I", "S"), ("I", "I"), tau), (("I",), ("S",), gamma)]
    return Case(["S", "I"], rules, graph, {"I": dict.fromkeys(infected, 1.0)}, times)


def sir_case(graph, tau, gamma, infected, times):
    rules = [(("I", "S"), ("I", "I"), tau), (("I",), ("R",), gamma)]
    return Case(["S", "I", "R"], rules, graph, {"I": dict.fromkeys(infected, 1.0)}, times)


def random_case(seed, most_configurations=1024):
    """Half of the cases are near the largest size allowed, where bonds have to be truncated."""
    random = np.random.default_rng(seed)
    compartments = list("SIRE"[: random.choice([2, 2, 3, 3, 4])])
    most = int(np.log(most_configurations + 0.5) / np.log(len(compartments)))
    graph = _random_graph(random, int(random.integers(1, most + 1) if random.random() < 0.5 else most))
    rules = [_random_rule(random, compartments, graph) for _ in range(random.integers(1, 5))]
    if spreads := random.random() < 0.7:
        rules.append((("I", "S"), ("I", "I"), float(random.uniform(0.3, 2.5))))
    nodes = list(graph)
    if spreads and random.random() < 0.7:
        start = {"I": {nodes[random.integers(len(nodes))]: 1.0}}
    else:
        table = random.dirichlet([2.0] + [0.5] * (len(compartments) - 1), len(nodes))
        start = {name: dict(zip(nodes, table[:, k], strict=True)) for k, name in enumerate(compartments) if k}
    times = np.sort(random.uniform(0.1, 1, random.choice([1, 1, 2, 3, 8])) * random.choice([0.5, 2, 2, 6]))
    return Case(compartments, rules, graph, start, times.tolist())


def _random_graph(random, n):
    graph = (nx.Graph, nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph)[random.integers(5)]()
    labels = [(k, f"n{k}", (k, "x"))[random.integers(3)] for k in random.permutation(n).tolist()]
    graph.add_nodes_from(labels)
    pairs = [(i, j) for i in range(n) for j in range(i)]
    kind = random.integers(4)
    if kind == 0:
        pairs = [(int(random.integers(i)), i) for i in range(1, n)]
    elif kind == 1:
        pairs = [(i, (i + 1) % n) for i in range(n) if n > 1]
    else:
        density = random.uniform(0.15, 0.7)
        pairs = [
            pair if random.random() < 0.5 else pair[::-1]
            for pair in pairs
            for _ in range(2)
            if random.random() < density / 2
        ]
    spread = random.choice([0, 0.5, 1.0])
    for i, j in pairs:
        graph.add_edge(labels[i], labels[j], **({"weight": float(random.lognormal(-0.3, spread))} if spread else {}))
    return graph


def _random_rule(random, compartments, graph):
    def change():
        return random.choice(compartments, 2, replace=False).tolist()

    kind, control = random.integers(5), [str(random.choice(compartments))] * 2
    ends = ([change()], [change()], [control, change()], [change(), control], [change(), change()])[kind]
    rate = float(random.lognormal(-0.5, 0.7))
    if random.random() < 0.3:
        return *zip(*ends, strict=True), {node: rate * float(random.uniform(0, 2)) for node in graph}
    return *zip(*ends, strict=True), rate
