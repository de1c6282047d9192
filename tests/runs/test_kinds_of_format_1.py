"""Files with the states and checkpoint entries that TDVP, trees and components write. They are never regenerated."""

import shutil
from pathlib import Path

import networkx as nx
import pytest

import mpsepi as me
from mpsepi.solvers.mps.engine import MPSEngine
from mpsepi.solvers.tree.engine import TreeEngine

HERE = Path(__file__).parent
TREE = me.SIR(1, 0.5), nx.balanced_tree(2, 2), {"I": [0]}, [1]
HOMES = me.SIR(1, 0.5), nx.disjoint_union_all([nx.complete_graph(3)] * 8), {"I": range(0, 24, 3)}, [1]


@pytest.mark.parametrize(("method", "engine"), [("tdvp", MPSEngine), ("tree", TreeEngine)])
def test_a_checkpoint_opens_with_all_its_work(method, engine, tmp_path, monkeypatch):
    path = shutil.copy(HERE / f"{method}_checkpoint_format_1.npz", tmp_path)
    monkeypatch.setattr(engine, "advance", None)
    run = me.evolve(*TREE, tol=1e-2, method=method, checkpoint=path)
    assert run.converged and abs(run.marginals - me.evolve(*TREE, method="exact").marginals).max() <= run.error


def test_a_state_on_a_tree_opens():
    state, exact = me.load(HERE / "tree_state_format_1.nc"), me.evolve(*TREE, method="exact").state(1)
    assert abs(state.to_dense() - exact.to_dense()).max() <= state.error


def test_a_product_over_components_opens():
    state = me.load(HERE / "product_state_format_1.nc")
    home = me.evolve(HOMES[0], nx.complete_graph(3), {"I": [0]}, 1, method="exact").state(1)
    assert abs(state.joint([21, 22, 23]).values - home.to_dense()).max() < 1e-12
