"""Every solver, with and without evidence, on problems whose rates, layers, contacts and pulses change with time."""

import numpy as np
import pytest

from tests.shared import seeds
from tests.solvers.varying_oracle import all_marginals, random_evidence, random_varying

SEEDS = seeds(4, 30)
ORACLE = 1e-9  # The error of its integration.


def off(found, expected):
    return np.abs(np.asarray(found) - expected).max()


@pytest.mark.parametrize("seed", SEEDS)
def test_every_solver_follows_the_master_equation(seed):
    case = random_varying(seed)
    exact, mps = case.evolve(method="exact"), case.evolve(tol=1e-4)
    assert off(exact.marginals, case.marginals) <= ORACLE and exact.error < ORACLE
    assert mps.converged and off(mps.marginals, case.marginals) <= mps.error + ORACLE
    for time, joint in zip(case.times, case.joints, strict=True):
        assert off(exact.state(time).to_dense(), joint) <= ORACLE and off(mps.state(time).to_dense(), joint) <= 1e-4
    sampled = case.evolve(method="gillespie", tol=0.015, seed=seed)
    if off(sampled.marginals, case.marginals) > sampled.error:  # One run in a thousand may be. A bias would stay.
        sampled = case.evolve(method="gillespie", tol=0.003, seed=seed)
    assert sampled.converged and off(sampled.marginals, case.marginals) <= sampled.error


@pytest.mark.parametrize("seed", seeds(4, 30))
def test_every_solver_follows_bayes_rule(seed):
    case = random_varying(1000 + seed)
    smoothed, filtered, log_likelihood = case.posterior(seen := random_evidence(case, seed))
    for method, tol in (("exact", 1e-8), ("mps", 1e-4), ("gillespie", 0.03)):
        options = {"method": method, "tol": tol} | ({"seed": seed} if method == "gillespie" else {})
        post, score = case.infer(seen, **options), case.log_likelihood(seen, **options)
        assert post.converged and score.converged
        assert off(post.marginals, all_marginals(smoothed)) <= post.error + ORACLE
        assert off(post.filtered, all_marginals(filtered)) <= post.error + ORACLE
        assert abs(post.log_likelihood - log_likelihood) <= post.log_likelihood_error + ORACLE
        assert abs(score - log_likelihood) <= score.error + ORACLE
        if method != "gillespie":
            assert off(post.state(case.times[0]).to_dense(), smoothed[0]) <= tol
            assert off(post.filtered_state(case.times[-1]).to_dense(), filtered[-1]) <= tol
