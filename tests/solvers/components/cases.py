"""Networks in several parts."""

import itertools

import networkx as nx
import numpy as np

import mpsepi as me
from tests.oracle import random_case
from tests.solvers.varying_oracle import Course, Varying, _random_rate, met, stepped

SIR = me.SIR(0.3, 0.25)


def households(count, largest, seed=0):
    """Weighted cliques with one case each, and three noisy tests in each. The members of each come last."""
    random, graph, homes = np.random.default_rng(seed), nx.Graph(), []
    for size in random.integers(1, largest + 1, count):
        homes.append(home := list(range(len(graph), len(graph) + size)))
        graph.add_nodes_from(home)
        graph.add_weighted_edges_from((*pair, random.uniform(0.5, 1.5)) for pair in itertools.combinations(home, 2))
    seen = [
        me.Test(time, int(random.choice(home)), bool(random.random() < 0.4), 0.9, 0.98)
        for home in homes
        for time in (2, 5, 8)
    ]
    return graph, {"I": [home[0] for home in homes]}, seen, homes


def random_in_parts(seed):
    """Shuffled nodes in parts of which some have the same size. An even seed gives rates and edges that stay."""
    random, steady = np.random.default_rng([seed, 7]), random_case(seed, 64)
    sizes = {2: [3, 3, 1, 1], 3: [2, 2, 1, 1], 4: [2, 2, 1]}[len(steady.compartments)]
    nodes, horizon, varies = list(range(sum(sizes))), steady.times[-1], seed % 2
    homes = np.split(random.permutation(nodes), np.cumsum(sizes)[:-1])
    pairs = [pair for home in homes for pair in itertools.permutations(home.tolist(), 2)]

    def some():
        graph = nx.empty_graph(nodes, nx.DiGraph)
        graph.add_weighted_edges_from((*pair, random.lognormal(0, 0.5)) for pair in pairs if random.random() < 0.8)
        return graph

    def rate():
        own = {node: random.uniform(0.1, 1) for node in nodes}
        return _random_rate(random, own, nodes, horizon) if varies else Course(own, lambda _: own)

    graph, pulses = some(), []
    layers = {"home": Course(graph, lambda _: graph)}
    if varies:
        starts = random.integers(0, 8, len(pairs)) * horizon / 10
        rows = [(start, start + horizon / 5, *pair) for start, pair in zip(starts, pairs, strict=True)]
        layers = {"home": stepped({0: graph, horizon / 3: some()}), "met": met(rows, nodes, horizon)}
        pulses = [(time, "S", "I", {node: random.random() / 2 for node in nodes}) for time in (0.0, horizon / 2)]
    rules = [(a, b, rate(), None) for a, b, _ in [*steady.rules[:2], (("I", "S"), ("I", "I"), 0)]]
    start = {"I": {node: random.random() for node in nodes}}
    return Varying(steady.compartments, rules, nx.empty_graph(nodes), start, steady.times[-2:], layers, pulses)
