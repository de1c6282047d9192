import networkx as nx
import numpy as np
import pytest
from scipy.sparse.linalg import expm_multiply

import mpsepi as me
from mpsepi.generator.matrix import sparse_generator
from mpsepi.generator.pruning import pruned
from mpsepi.runs.problem import pose
from tests.oracle import random_case, sir_case


def pruned_from(model, graph, initial):
    problem = pose(model, graph, initial, 1, "weight", None)
    return problem.terms, pruned(problem.terms, problem.start.state.storage.marginals())


def test_the_exact_solution_of_any_diagram_from_a_certain_start_is_unchanged():
    fewer = 0
    for seed in range(150):
        case = random_case(seed, 128)
        chosen = np.random.default_rng(seed).choice(len(case.graph), len(case.compartments) - 1)
        by_node = {list(case.graph)[node]: name for node, name in zip(chosen, case.compartments[1:], strict=True)}
        case.start = {name: {node: 1.0} for node, name in by_node.items()}
        whole, less = pruned_from(case.model, case.graph, case.start)
        found = expm_multiply(sparse_generator(less) * case.times[-1], case.start_vector)
        assert np.abs(found - case.joints[-1].ravel()).max() < 1e-12
        fewer += less is not whole
    assert fewer > 30


def test_sir_on_a_tree_goes_only_outward_and_sis_both_ways():
    tree = nx.random_labeled_tree(40, seed=1)
    [infection] = pruned_from(me.SIR(1, 1), tree, {"I": [7]})[1].pairs
    assert sorted(map(tuple, infection.nodes.tolist())) == sorted(nx.bfs_edges(tree, 7))
    for model, initial in ((me.SIS(1, 1), {"I": [7]}), (me.SIR(1, 1), me.one_of("I"))):
        whole, less = pruned_from(model, tree, initial)
        assert less is whole


@pytest.mark.parametrize("infected", [[0], [0, 6], []])
def test_a_run_on_a_loop_with_branches_is_right(infected):
    case = sir_case(nx.Graph([(0, 1), (1, 2), (2, 3), (3, 1), (3, 4), (4, 5), (4, 6)]), 2, 0.5, infected, [2])
    run = case.evolve(tol=1e-6)
    assert np.abs(run.state(2).to_dense() - case.joints[0]).max() <= run.error
