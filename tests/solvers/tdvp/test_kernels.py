"""The MPO and the environments, against matrices built from all configurations."""

import numpy as np
import pytest
from scipy import linalg

from mpsepi.runs.problem import pose
from mpsepi.solvers.tdvp.environments import dual, effective
from mpsepi.solvers.tdvp.krylov import exponentiate
from mpsepi.solvers.tdvp.operator import MPO, Operator
from mpsepi.state.mps.truncation import Metric, moment_basis
from mpsepi.state.mps.working import prepared
from tests.oracle import random_case


def contracted(sites):
    """The matrix that the sites stand for, on probabilities."""
    forward, back = moment_basis(len(sites[0].own))
    idle, begun, ended = np.eye(1), np.zeros((0, 1, 1)), np.zeros((1, 1))
    for site in sites:
        own, ending, beginning = (back @ each @ forward for each in (site.own, site.ending, site.beginning))
        ended = np.kron(idle, own) + sum(map(np.kron, [*begun, ended], ending))
        carried = np.tensordot(site.carry.T, begun, 1)
        begun = [
            np.kron(each, beginning[-1]) + np.kron(idle, new) for each, new in zip(carried, beginning, strict=False)
        ]
        idle = np.eye(len(ended))
        begun = np.reshape(begun, (-1, *idle.shape))
    return ended


@pytest.mark.parametrize("seed", range(12))
def test_both_directions_give_the_generator_and_its_adjoint(seed):
    case = random_case(seed, 256)
    terms = pose(case.model, case.graph, case.start, 1, "weight", None).terms
    n, d = terms.space.n, terms.space.d
    generator = case.generator if isinstance(case.generator, np.ndarray) else case.generator.toarray()
    measure = np.random.default_rng(seed).dirichlet(np.ones(d), n)
    whole = np.prod(np.meshgrid(*measure, indexing="ij"), axis=0).ravel()
    for weights, expected in ((None, generator), (measure, whole[:, None] * generator.T / whole)):
        rightward = Operator(MPO(terms, np.arange(n)), measure=weights).rightward
        leftward = Operator(MPO(terms, np.arange(n)[::-1]), measure=None if weights is None else weights[::-1]).leftward
        for sites in (rightward, leftward):
            np.testing.assert_allclose(contracted(sites), expected, atol=1e-11 * abs(expected).max())


def test_a_bra_is_dual_to_its_ket_and_its_first_index_sums():
    random, metric = np.random.default_rng(0), Metric(cap=0.01)
    state, _ = prepared([random.random((a, 3, b)) for a, b in ((1, 3), (3, 5), (5, 3), (3, 1))], metric)
    for tensor in state.tensors()[1:]:
        ket = tensor.transpose(1, 2, 0).copy()
        bra = dual(ket, metric.contrasts(3)).reshape(-1, ket.shape[2])
        np.testing.assert_allclose(bra.T @ ket.reshape(bra.shape), np.eye(ket.shape[2]), atol=1e-9)
        assert np.array_equal(bra[:, 0], np.eye(len(bra))[0])


@pytest.mark.parametrize("time", [0.01, -0.3, 2.0])
def test_arnoldi_gives_the_exponential_even_when_it_has_to_restart(time):
    random, (d, a, b) = np.random.default_rng(1), (2, 5, 3)
    near, far, carried, ahead, x = (
        random.normal(size=shape) for shape in ((d, a, d, a), (d, b, d, b), (2, a, a), (3, b, b), d * a * b)
    )
    matrix = np.einsum("taSA,bB->SABtab", near, np.eye(b)) + np.einsum("tbSB,aA->SABtab", far, np.eye(a))
    matrix += np.einsum("kaA,kbB,tS->SABtab", carried, ahead[[0, 2]], np.eye(d))
    expected = linalg.expm(time * matrix.reshape(len(x), -1)) @ x
    room = np.empty(0, dtype=np.float32)
    operator = effective(d, a, b, near.ravel(), far.ravel(), carried.ravel(), np.array([0, 2]), ahead.ravel(), room)
    log_factor = exponentiate(operator, x, time, 1e-13)
    np.testing.assert_allclose(x * np.exp(log_factor), expected, atol=1e-10 * abs(expected).max())
