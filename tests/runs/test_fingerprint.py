from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.runs.fingerprint import fingerprint
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Watch, pose

PATH, SIR = nx.path_graph(4), me.SIR(1, 0.5)


def posed(model=SIR, graph=PATH, initial=None, times=(1, 2), weight="weight", order=None):
    return pose(model, graph, initial or {"I": [0]}, times, weight, order)


def weighted(weight):
    graph = PATH.copy()
    graph.edges[1, 2]["weight"] = weight
    return graph


def test_every_input_changes_the_fingerprint():
    run = me.evolve(SIR, PATH, {"I": [0]}, [1, 2], method="exact")
    problems = [
        posed(),
        *(posed(model) for model in (me.SIR(1 + 1e-15, 0.5), me.SIR(0.5, 1), me.SIS(1, 0.5), me.SIRS(1, 0.5, 0))),
        posed(me.SIR(1, {0: 0.5, 1: 0.5, 2: 0.5, 3: 0.6})),
        *(posed(graph=graph) for graph in (weighted(2), nx.cycle_graph(4), nx.path_graph(4, nx.DiGraph))),
        *(posed(graph=nx.relabel_nodes(PATH, {3: label})) for label in ("3", (3,), frozenset([3]))),
        *(posed(initial=start) for start in ({"I": [1]}, {"I": [0], "R": [3]}, {"I": 0.25}, me.one_of("I"))),
        posed(initial=me.one_of("I", {0: 1, 1: 2})),
        *(posed(initial=run.state(time)) for time in (1, 2)),
        posed(times=[1, 3]),
        posed(order=[1, 0, 2, 3]),
        *(replace(posed(), watch=Watch({"a": len}, rtol, None)) for rtol in (0.1, 0.01)),
    ]
    options = [Options(), Options(tol=1e-4), Options(seed=0), Options(runs=1), Options(seed=1), Options(max_bond=1)]
    names = [*map(fingerprint, problems), *(fingerprint(posed(), each) for each in options)]
    assert len(set(names)) == len(names)


def test_the_way_an_input_is_written_does_not():
    alike = [
        posed(me.SIR(1.0, dict.fromkeys(PATH, 0.5))),
        posed(graph=nx.to_numpy_array(PATH)),
        posed(graph=nx.path_graph(np.arange(4))),
        posed(graph=weighted(2), weight=None),
        posed(initial={"I": {0: 1.0}}),
        posed(times=np.array([2.0, 1.0])),
    ]
    assert set(map(fingerprint, alike)) == {fingerprint(posed())}


def test_what_cannot_be_read_is_not_passed_over():
    with pytest.raises(TypeError, match="function"):
        fingerprint(posed(), lambda: 1)
