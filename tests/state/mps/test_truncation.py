import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import mpsepi as me
from mpsepi.state.mps.truncation import Metric, Truncation, moment_basis, split_keeping_marginals, split_pair
from tests.oracle import random_case, sis_case

rules = pytest.mark.parametrize("truncation", ["covariance", "svd"])


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 5), st.booleans())
def test_a_split_keeps_both_marginals_and_is_exact_at_full_bond(seed, d, bond, rightward):
    joint = np.random.default_rng(seed).dirichlet(np.ones(d * d)).reshape(d, d)
    forward, back = moment_basis(d)
    a, b, _ = split_pair((forward @ joint @ forward.T)[None, :, :, None], Truncation(bond, 0.0), rightward)
    kept = back @ a[0] @ b[:, :, 0] @ back.T
    np.testing.assert_allclose([kept.sum(0), kept.sum(1)], [joint.sum(0), joint.sum(1)], atol=1e-14)
    assert a.shape[2] == min(bond, d)
    assert (abs(kept - joint).max() < 1e-13) == (bond >= d)


@given(st.integers(0, 10**6), st.floats(0.3, 0.95))
def test_a_split_discards_little_more_than_the_best_possible(seed, decay):
    random = np.random.default_rng(seed)
    u, v = (np.linalg.qr(random.normal(size=(31, 31)))[0] for _ in range(2))
    values = decay ** np.arange(31)
    matrix = linalg.block_diag(1, u * values @ v)
    split = split_keeping_marginals(matrix, Truncation(13, 0.0))
    assert np.linalg.norm(split.behind @ split.centre - matrix) < 2 * np.linalg.norm(values[12:])


def test_the_cap_changes_the_metric_and_not_the_state():
    matrix = linalg.block_diag(1, np.diag([50, 0.2, 0.01]))
    split = split_keeping_marginals(matrix, Truncation(4, 0.0, Metric(cap=0.1)))
    np.testing.assert_allclose(split.behind @ split.centre, matrix, atol=1e-13)
    np.testing.assert_allclose(np.linalg.norm(split.centre, axis=1), [1, 0.1, 0.1, 0.01])


@rules
@pytest.mark.parametrize("seed", range(12))
def test_the_compiled_sweep_is_the_readable_one(seed, truncation):
    case = random_case(seed)
    case.times = [0.3, 0.8]
    compiled, readable = (
        case.evolve(dt=0.2, max_bond=5, truncation=truncation, backend=name) for name in (None, "numpy")
    )
    np.testing.assert_allclose(compiled.state(0.8).to_dense(), readable.state(0.8).to_dense(), atol=1e-9)
    for name in ("total_probability", "discarded_weight"):
        np.testing.assert_allclose(compiled.diagnostics[name], readable.diagnostics[name], rtol=1e-6, atol=1e-20)


def test_the_two_agree_where_the_cap_is_at_work():
    problem = me.SIS(3, 1), nx.path_graph(41), {"I": [20]}, 10
    compiled, readable = (me.evolve(*problem, dt=0.5, max_bond=6, backend=name) for name in (None, "numpy"))
    assert abs(compiled.marginals - readable.marginals).max() < 1e-9


@rules
@pytest.mark.slow
def test_jax_gives_the_same_in_double_precision_and_keeps_its_setting(truncation):
    case = sis_case(nx.Graph([(0, 1), (1, 2), (2, 3), (3, 0), (3, 4)]), 1.3, 0.6, [], [0.5])
    case.start = {"I": {0: 0.5, 1: 0.1, 2: 0.3, 3: 0.2, 4: 0.6}}
    compiled, on_jax = (case.evolve(dt=0.25, max_bond=3, truncation=truncation, backend=name) for name in (None, "jax"))
    assert compiled.diagnostics.discarded_weight.item() > 1e-12
    assert abs(compiled.marginals - on_jax.marginals).max() < 1e-12
    assert not jax.config.jax_enable_x64


def test_error_control_runs_on_a_backend():
    case = sis_case(nx.cycle_graph(4), 1, 1, [0], [1])
    assert abs(case.evolve(tol=1e-5, backend="numpy").marginals - case.marginals).max() < 1e-5


def test_the_compiled_svd_falls_back_when_gesdd_fails(monkeypatch):
    real, drivers = linalg.svd, []

    def failing(matrix, lapack_driver="gesdd", **options):
        drivers.append(lapack_driver)
        if lapack_driver == "gesdd":
            raise linalg.LinAlgError
        return real(matrix, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(linalg, "svd", failing)
    case = sis_case(nx.path_graph(4), 1, 1, [0], [1])
    assert abs(case.evolve(tol=1e-4, truncation="svd").marginals - case.marginals).max() < 1e-4
    assert "gesvd" in drivers
