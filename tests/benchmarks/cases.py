"""The problems that speed is measured on, and what their answers are checked against."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

import mpsepi as me
from tests.shared import SHARED, VILLAGE

TREE = {"options": {"method": "tree"}}


@dataclass(frozen=True)
class Case:
    """`known` gives the marginals from elsewhere, and their error.

    `options` name a method, where the default does not take the one that is meant.
    """

    name: str
    preset: str
    tau: float
    gamma: float
    graph: Any
    infected: Any
    times: list
    tol: float
    known: Callable
    options: dict = field(default_factory=dict)

    def evolve(self, factor=1.0):
        return me.evolve(*self.problem, tol=factor * self.tol, **self.options)

    @property
    def problem(self):
        return getattr(me, self.preset)(self.tau, self.gamma), self.graph, {"I": self.infected}, self.times


@dataclass(frozen=True)
class Race:
    """`run` is `off` what is known, which has the error `noise`. `libraries` holds (bond, seconds, error) by name."""

    case: Case
    run: me.Run
    sampled: me.Run
    off: float
    noise: float
    libraries: dict = field(default_factory=dict)

    def sampler_seconds(self, error):
        """On one core, until its largest standard error is `error`."""
        return self.sampled.seconds * (float(self.sampled.standard_error.max()) / error) ** 2


def by_a_tighter_run(case):
    """No other method comes this close. Its sweeps go the other way, so that it makes other errors."""
    order = me.compile(*case.problem[:2]).order[::-1]
    run = me.evolve(*case.problem, tol=case.tol / 4, method="tebd", order=order)
    return run.marginals.values, run.error


def along_each_branch(case):
    """SIR from the root of a tree only ever moves outward, so a node is like the end of a path."""
    depths = nx.shortest_path_length(case.graph, 0)
    path = me.evolve(case.problem[0], nx.path_graph(max(depths.values()) + 1), {"I": [0]}, case.times, method="exact")
    return path.marginals.values[:, [depths[node] for node in case.graph]], path.error


def along_a_row_of_households(case):
    """Likewise for households: nobody is infected from below, so a row of one from each level stands for them all."""
    row = [4 * (2**level - 1) + member for level in range(len(case.graph).bit_length() - 2) for member in range(4)]
    run = me.evolve(case.problem[0], case.graph.subgraph(row), {"I": [0]}, case.times, tol=case.tol / 100, order=row)
    alike = [4 * (2 ** (kind // 3) - 1) + (0, 1, 3)[kind % 3] for _, kind in case.graph.nodes(data="kind")]
    return run.marginals.sel(node=alike).values, run.error


def by_depth(case):
    """Nodes that are alike by symmetry share their samples, which makes the sampler precise away from the root."""
    run = me.evolve(*case.problem, method="gillespie", tol=0.5, runs=300_000, seed=1)
    kinds = np.array([kind for _, kind in case.graph.nodes(data="kind")])
    pooled = [
        np.stack([table.values[:, kinds == kind].mean(axis=1) for kind in range(kinds.max() + 1)], axis=1)[:, kinds]
        for table in (run.marginals, run.standard_error)
    ]
    return pooled[0], 4 * float(pooled[1].max())


def binary_tree(depth):
    tree = nx.balanced_tree(2, depth)
    nx.set_node_attributes(tree, nx.shortest_path_length(tree, 0), "kind")
    return tree


def households(depth=7):
    """Cliques of 4 on a binary tree. Members 1 and 2 each meet member 0 of a household below."""
    graph = nx.Graph()
    for house in range(2 ** (depth + 1) - 1):
        level = (house + 1).bit_length() - 1
        graph.add_nodes_from((4 * house + k, {"kind": 3 * level + kind}) for k, kind in enumerate((0, 1, 1, 2)))
        graph.add_edges_from(itertools.combinations(range(4 * house, 4 * house + 4), 2))
        if house:
            graph.add_edge(4 * ((house - 1) // 2) + 1 + (house - 1) % 2, 4 * house, weight=0.5)
    return graph


def from_the_table(case):
    table = pd.read_csv(SHARED / "reference" / f"village_{case.preset.lower()}.csv")
    values = table.set_index(["time", "node", "compartment"]).iloc[:, 0].to_xarray()
    chosen = values.sel(time=case.times, node=list(case.graph), compartment=list(case.problem[0].compartments))
    return chosen.values, 4 * 1.2e-4  # Standard errors.


def cases():
    yield Case("chain", "SIS", 2.5, 1, nx.path_graph(200), 0.1, [10], 1e-4, by_a_tighter_run)
    yield Case("club", "SIS", 0.4, 1, nx.Graph(nx.karate_club_graph().edges), [0], [1, 2, 4], 1e-4, by_a_tighter_run)
    yield Case("tree", "SIR", 2, 1, nx.balanced_tree(2, 5), [0], [1, 2, 4], 1e-4, along_each_branch, **TREE)
    if VILLAGE.exists():
        village = 24, 0.2, me.read_contacts(VILLAGE).aggregate(), [70], [4, 8, 12]
        yield Case("village SIS", "SIS", *village, 1e-3, from_the_table)
        yield Case("village SIR", "SIR", *village, 1e-4, from_the_table)
    yield Case("big tree", "SIS", 2, 1, binary_tree(10), [0], [4, 10], 1e-3, by_depth, **TREE)
    yield Case("households", "SIR", 3, 0.5, households(), [0], [4, 8], 1e-3, along_a_row_of_households, **TREE)


def cayley_tree(depth):
    """Every inner node has three neighbours, and node 0 is the centre."""
    tree, branch = nx.empty_graph(1), nx.balanced_tree(2, depth - 1)
    for _ in range(3):
        top, tree = len(tree), nx.disjoint_union(tree, branch)
        tree.add_edge(0, top)
    return tree


def worst(first, second):
    return float(np.abs(np.asarray(first) - np.asarray(second)).max())
