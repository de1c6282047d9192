"""Seeded problems with hubs and hundreds of nodes, whose rates and starting chances span six orders of magnitude."""

import math
from dataclasses import replace

import networkx as nx
import numpy as np

import mpsepi as me
from tests.calibration import chains
from tests.calibration.trees import tree_marginals
from tests.oracle import random_case

INFECTION, RECOVERY, IMMUNITY = ("tau", "I", "S", "I"), ("gamma", None, "I", "S"), ("gamma", None, "I", "R")
DIAGRAMS = {
    "SI": [INFECTION],
    "SIS": [INFECTION, RECOVERY],
    "SISa": [INFECTION, RECOVERY, ("epsilon", None, "S", "I")],
    "SIR": [INFECTION, IMMUNITY],
    "SIRS": [INFECTION, IMMUNITY, ("xi", None, "R", "S")],
    "SEIS": [("tau", "I", "S", "E"), ("sigma", None, "E", "I"), RECOVERY],
    "SEIR": [("tau", "I", "S", "E"), ("sigma", None, "E", "I"), IMMUNITY],
}


def between(random, low, high, size=None):
    """Even in the logarithm."""
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def pick(random, choices):
    return choices[random.integers(len(choices))]


def faint_or_not(random, size=None, share=0.5):
    """Near 1, or for this share anywhere down to a millionth."""
    return np.where(random.random(size) < share, between(random, 1e-6, 1, size), between(random, 0.3, 2, size))


def output_times(random, pace, longest=25):
    """Up to a last time that the fastest node can be followed to in some dozens of steps."""
    shares = np.append(np.sort(random.uniform(0.1, 1, pick(random, [0, 0, 1, 2]))), 1)
    return (shares * between(random, 1, longest) / pace).tolist()


def _shape(random, most):
    """Class sizes, with the largest class last, and the pairs of classes that are linked."""
    many, few = int(between(random, min(8, most), most + 1)), int(random.integers(3, min(10, most + 2)))
    return pick(
        random,
        [
            ([1, 1, many], [(0, 1), (0, 2)]),  # A star, with one leaf set apart.
            ([1, 1, many], [(0, 1), (0, 2)]),
            ([1, 1, min(many, 200)], [(0, 2), (1, 2)]),  # Two hubs that share their leaves.
            ([1, 1, few, many], [(0, 1), (0, 3), (1, 2)]),  # Two stars.
            ([1, 1, 1, 1, many], [(0, 4), (0, 1), (1, 2), (2, 3), (1, 3)]),  # A star and a triangle.
            ([1, 1, few], [(0, 1), (1, 2), (2, 2)]),  # A clique, and a node that hangs on it.
            ([1, 1, 2, min(few, 5)], [(0, 1), (0, 2), (2, 2), (1, 3), (3, 3)]),  # Two households.
        ],
    )


def lumped(
    random, diagrams=tuple(DIAGRAMS), most_nodes=600, most_states=6000, *, unknown_source=False, faint=0.5, ending=False
):
    """A chain, and the rate of its fastest node. A share `faint` of its weights is of any size.

    So are some own rates, unless the outbreak is to be followed to its `ending`, which would then take for ever.
    """
    name, (sizes, links) = pick(random, diagrams), _shape(random, most_nodes)
    compartments = [each for each in "SEIR" if each in name]
    while math.prod(math.comb(size + len(compartments) - 1, size) for size in sizes) > most_states and max(sizes) > 1:
        sizes[np.argmax(sizes)] = 3 * max(sizes) // 4
    weights, unit = np.zeros((len(sizes),) * 2), between(random, 1e-3, 1e3)
    for k, j in links:
        there, back = faint_or_not(random, 2, faint)
        weights[k, j], weights[j, k] = there, back if random.random() < 0.6 else there
    rules = []
    for rule in DIAGRAMS[name]:
        size = faint_or_not(random, share=1 if rule[0] == "epsilon" else 0 if rule[1] or ending else faint / 2)
        rules.append((*rule, unit * size * between(random, 0.7, 1.4, len(sizes))))
    chances = pick(
        random,
        [
            np.full(len(sizes), between(random, 1e-6, 0.5)),
            between(random, 1e-6, 1, len(sizes)),
            np.eye(len(sizes))[random.integers(2)],
            np.eye(len(sizes))[1] + (1 - np.eye(len(sizes))[1]) * between(random, 1e-6, 1e-2),
        ],
    )
    pace = unit * np.sqrt(np.maximum(weights, weights.T) ** 2 @ sizes).max() + max(rule[4].max() for rule in rules)
    return chains.of_classes(sizes, weights, rules, compartments, None if unknown_source else chances), pace


def small(random, most_configurations=729):
    """Any diagram on any small network, with some of its rates, weights and starting chances made faint."""
    case = random_case(int(random.integers(10**6, 10**9)), most_configurations)
    for *_, data in case.graph.edges(data=True):
        data["weight"] = data.get("weight", 1) * min(1.0, float(faint_or_not(random, share=0.25)))
    rules = []
    for before, after, rate in case.rules:
        factor = min(1.0, float(faint_or_not(random, share=0.3)))
        rules.append(
            (before, after, {k: v * factor for k, v in rate.items()} if isinstance(rate, dict) else rate * factor)
        )
    factor = min(1.0, float(faint_or_not(random)))
    start = {name: {node: chance * factor for node, chance in row.items()} for name, row in case.start.items()}
    return replace(case, rules=rules, start=start)


def tree(random):
    """SI or SIR on up to 600 nodes: the problem with its times, and the true marginals."""
    n, seed = int(between(random, 30, 600)), int(random.integers(2**31))
    legs = range(1, n // 2)
    graph = pick(
        random,
        [
            lambda: nx.path_graph(n),
            lambda: nx.star_graph(n),
            lambda: nx.barabasi_albert_graph(n // 2, 1, seed),
            lambda: nx.random_labeled_tree(n // 2, seed=seed),
            lambda: nx.full_rary_tree(int(np.sqrt(n)), n),  # A hub of hubs.
            lambda: nx.Graph([*((0, leg) for leg in legs), *((leg, leg + len(legs)) for leg in legs)]),  # A spider.
        ],
    )()
    n, unit = len(graph), between(random, 1e-3, 1e3)
    arcs = np.array([arc for a, b in graph.edges for arc in ((a, b), (b, a))])
    degrees = np.bincount(arcs[:, 0])
    inward = degrees[arcs[:, 1]] > degrees[arcs[:, 0]]
    rates = unit * pick(
        random,
        [
            np.ones(len(arcs)),
            np.where(inward, 1.0, between(random, 1e-4, 1)),
            np.where(inward, between(random, 1e-4, 1), 1.0),
            faint_or_not(random, len(arcs), 0.2),
        ],
    )
    chances = pick(random, [np.full(n, between(random, 1e-6, 0.3)), np.minimum(between(random, 1e-6, 1, n) ** 2, 0.9)])
    if random.random() < 0.4:
        chances = chances * between(random, 1e-6, 1) * (random.random() < 0.5)
        chances[random.integers(n)] = 1.0
    gamma = np.full(n, unit * faint_or_not(random, share=0.2) * (random.random() < 0.4))
    pace = np.sqrt(np.bincount(arcs.ravel(), np.repeat(rates, 2) ** 2).max()) + gamma[0]
    times = output_times(random, pace, 15)
    directed = nx.empty_graph(n, nx.DiGraph)
    directed.add_weighted_edges_from(zip(*arcs.T.tolist(), rates.tolist(), strict=True))
    model = me.SIR(1, gamma[0]) if gamma[0] else me.SI(1)
    truth = tree_marginals(n, arcs, rates, gamma, chances, times)[..., : len(model.compartments)]
    return (model, directed, {"I": dict(enumerate(chances.tolist()))}, times), truth


def faint_hub(random):
    """A rare start on hundreds of leaves that act strongly on a hub, perhaps beside a busy group. With its times."""
    name, many = pick(random, ["SI", "SI", "SIS"]), int(between(random, 100, 600))
    sizes, links = pick(
        random,
        [
            ([1, 1, many], [(0, 1), (0, 2)]),
            ([1, 1, many // 3], [(0, 2), (1, 2)]),
            ([1, 1, 7, many // 3], [(0, 3), (1, 2), (2, 2), (0, 1)]),
        ],
    )
    weights, chances = np.zeros((len(sizes),) * 2), np.full(len(sizes), between(random, 1e-7, 1e-4))
    for k, j in links:
        weights[j, k], weights[k, j] = random.uniform(0.5, 1), between(random, 1e-4, 1)
    if len(sizes) == 4:
        weights[1:3, 1:3], chances[1] = 1.0, 0.5
        weights[0, 1] = weights[1, 0] = between(random, 1e-6, 1e-2)
    rules = [(*rule, np.full(len(sizes), 1.0 if rule[1] else between(random, 0.01, 1))) for rule in DIAGRAMS[name]]
    return chains.of_classes(sizes, weights, rules, ["S", "I"], chances), [between(random, 0.5, 3)]
