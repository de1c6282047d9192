"""A quimb MPS as the start of a run."""

import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
from scipy import linalg

import mpsepi as me
from mpsepi.generator.matrix import sparse_generator
from tests.shared import seeds

SIR, GRAPH = me.SIR(1, 0.5), nx.Graph([("c", "a"), ("a", "d"), ("b", "c"), ("d", "e")])
VACCINATE = np.array([[0.4, 0, 0], [0, 1, 0], [0.6, 0, 1]])


def random_mps(seed, n=5, d=3):
    """With a gauge that makes its tensors negative."""
    mps = qtn.MPS_rand_state(n, 3, phys_dim=d, seed=seed, normalize=False)
    for tensor in mps:
        tensor.modify(data=np.abs(tensor.data))
    mps.left_canonize()
    return mps / mps.to_dense().sum()


def evolved(vector, time):
    return linalg.expm(time * sparse_generator(me.compile(SIR, GRAPH)._terms).toarray()) @ vector.ravel()


@pytest.mark.parametrize("seed", seeds(3, 20))
@pytest.mark.parametrize("method", ["mps", "exact"])
@pytest.mark.parametrize("order", [None, list("abcde")])
def test_its_sites_are_the_nodes_of_the_graph_or_of_order(seed, method, order):
    given = random_mps(seed)
    before = given.to_dense().reshape((3,) * 5).transpose([(order or list(GRAPH)).index(node) for node in GRAPH])
    run = me.evolve(SIR, GRAPH, given, [0, 1], tol=1e-6, method=method, order=order)
    assert np.allclose(run.state(0).to_dense(), before, atol=1e-12) and run.converged
    assert np.allclose(run.state(1).to_dense().ravel(), evolved(before, 1), atol=1e-6)


@pytest.mark.parametrize("contract", [True, False])
def test_a_state_that_is_changed_in_quimb_runs_on_as_after_a_pulse(contract, tmp_path):
    state = me.evolve(SIR, GRAPH, {"I": ["c"]}, 1, tol=1e-7).state(1)
    mps = state.to_quimb().gate(VACCINATE.copy(), state.order.index("d"), contract=contract)
    run = me.evolve(SIR, GRAPH, mps, 2, order=state.order, tol=1e-6)
    pulsed = SIR.with_pulses(me.Pulse(1, "S -> R", 0.6, ["d"]))
    assert abs(run.marginals[0] - me.evolve(pulsed, GRAPH, {"I": ["c"]}, 3, method="exact").marginals[0]).max() < 2e-6
    for tensor in mps:
        tensor.data[...] = 0
    run.save(tmp_path / "run.nc")
    assert me.load(tmp_path / "run.nc").initial.to_dense().sum() == pytest.approx(1)


def test_every_call_takes_it():
    given, seen = random_mps(0), [(1, "a", "R")]
    start = me.evolve(SIR, GRAPH, given, 0, method="exact").state(0)
    for call in (
        lambda initial: me.infer(SIR, GRAPH, initial, seen).marginals,
        lambda initial: me.log_likelihood(SIR, GRAPH, initial, seen),
        lambda initial: me.final_size(SIR, GRAPH, initial, compartment="R"),
        lambda initial: me.evolve(SIR, GRAPH, initial, 1, method="pair").marginals,
        lambda initial: me.evolve(SIR, GRAPH, initial, 1, method="gillespie", tol=0.01, seed=0).marginals / 10,
    ):
        assert np.allclose(call(given), call(start), atol=2e-3)
    one = qtn.MatrixProductState([np.array([0.25, 0.75, 0])])
    assert me.evolve(SIR, nx.path_graph(1), one, 2).marginals[0, 0, 1] == pytest.approx(0.75 * np.exp(-1))


@pytest.mark.parametrize("factor", [2.0, 1 - 1e-6, 1e-30])
def test_another_sum_is_divided_out_with_a_warning(factor):
    given = factor * random_mps(0)
    given.equalize_norms_(1.0)  # It moves the scale into `exponent`.
    with pytest.warns(me.InputWarning, match=f"sum to {factor:.9g}"):
        run = me.evolve(SIR, GRAPH, given, 1, method="exact")
    assert np.allclose(run.marginals, me.evolve(SIR, GRAPH, random_mps(0), 1, method="exact").marginals)


def with_entry(value):
    given = random_mps(0)
    given[2].modify(data=given[2].data + np.where(np.arange(3) == 0, value, 0))
    return given


def of_table(table):
    return qtn.MatrixProductState.from_dense(np.einsum("ab,c,d,e->abcde", table, *[np.ones(3) / 3] * 3), [3] * 5)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (lambda: random_mps(0, n=4), "4 sites, and the network 5 nodes"),
        (lambda: random_mps(0, d=2), "physical dimension 2 at site 0, and the model has the 3 compartments S, I, R"),
        (lambda: qtn.MPS_rand_state(5, 2, phys_dim=3, cyclic=True), "cyclic"),
        (lambda: me.compile(SIR, GRAPH).to_quimb(), "MatrixProductOperator"),
        (lambda: random_mps(0).gate(np.eye(9), (0, 2)), "no chain"),
        (lambda: -1 * random_mps(0), "sum to 0 or less"),
        (lambda: with_entry(np.nan), "not finite and real"),
        (lambda: with_entry(0.5j), "not finite and real"),
        (lambda: of_table(np.diag([1.5, -0.5, 0])), "a node's probability is -0.5"),
        (lambda: of_table(np.eye(3) - 2 / 9), "negative entries add up to -1.3"),
    ],
)
def test_what_is_no_distribution_on_the_network_is_refused(given, cause):
    with pytest.raises(me.InputError, match=cause):
        me.evolve(SIR, GRAPH, given(), 1)


def test_slightly_negative_entries_count_as_an_error_of_the_start():
    with pytest.warns(me.AccuracyWarning, match="has an error of up to 6.0e-03"):
        run = me.evolve(SIR, GRAPH, of_table(np.eye(3) * (1 / 3 + 0.003) - 0.001), 1)
    assert "leaves out the error of its start" in run.verdict


def test_a_forgotten_order_is_noticed():
    state = me.evolve(SIR, GRAPH, {"I": ["c"]}, 1, order=list("bcade")).state(1)
    with pytest.raises(me.InputError, match=r"Give order=state\.order"):
        me.evolve(SIR, GRAPH, state.to_quimb(), 1)
    with pytest.warns(me.InputWarning, match="other nodes on its sites"):
        me.evolve(SIR, GRAPH, state.to_quimb(), 1, order=list("abcde"))


def test_a_call_without_order_takes_a_state_from_quimb():
    state = me.evolve(SIR, GRAPH, {"I": ["c"]}, 1, order=list("bcade"), tol=1e-6).state(1)
    back = me.State.from_quimb(state.to_quimb(), state.order, state.compartments)
    sizes = (me.final_size(SIR, GRAPH, start, method="exact") for start in (back, {"I": ["c"]}))
    assert np.allclose(*sizes, atol=1e-5)
    with pytest.raises(me.InputError, match="5 sites"):
        me.State.from_quimb(state.to_quimb(), "abcd", "SIR")
