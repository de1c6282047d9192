import networkx as nx
import numpy as np
import pytest
from scipy import optimize, stats

import mpsepi as me
from tests.inference.oracle import forward_backward
from tests.inference.outbreaks import simulate, tt_sir
from tests.oracle import sir_case
from tests.shared import needs_shared

FALL = stats.chi2.ppf(0.95, 1) / 2
RECOVERY = me.Model(["I -> R : gamma"], ["I", "R"], gamma=1)
RING = nx.cycle_graph(5)


def binomial(gamma, recovered, n, time=2):
    return recovered * np.log(-np.expm1(-gamma * time)) - (n - recovered) * gamma * time


def recoveries(recovered, n):
    return nx.empty_graph(n), {}, [(2, node, "IR"[node < recovered]) for node in range(n)]


def ring_outbreaks(count, seed=0):
    random = np.random.default_rng(seed)
    courses = (simulate(RING, 1.2, 0.5, [0], [0.7, 2], random) for _ in range(count))
    return [[(0.7, 1, early[1]), (0.7, 3, early[3]), (2, late)] for early, late in courses]


@pytest.mark.parametrize(("n", "method", "start"), [(8, "exact", 1), (60, "mps", 0.4), (8, "auto", 0), (8, "auto", 9)])
def test_independent_recoveries_give_the_binomial_estimate_and_interval(n, method, start):
    fit, best = (
        me.fit(RECOVERY.with_rates(gamma=start), *recoveries(5, n), "gamma", method=method),
        -np.log(1 - 5 / n) / 2,
    )
    assert fit.converged and fit.estimates["gamma"] == pytest.approx(best, rel=5e-3)
    assert fit.model.parameters == fit.estimates
    assert fit.log_likelihood == pytest.approx(binomial(best, 5, n), abs=1e-2)
    assert fit.log_likelihood - binomial(np.array(fit.intervals["gamma"]), 5, n) == pytest.approx([FALL] * 2, abs=2e-2)
    profile = fit.profile("gamma")
    assert profile.index[0] < fit.intervals["gamma"][0] < fit.intervals["gamma"][1] < profile.index[-1]
    assert profile.log_likelihood.values == pytest.approx(binomial(profile.index.values, 5, n), abs=1e-2)


def test_no_event_gives_a_rate_of_0_and_a_one_sided_interval():
    fit = me.fit(RECOVERY, *recoveries(0, 6))
    assert fit.converged and fit.estimates == {"gamma": 0.0}
    assert fit.intervals["gamma"] == pytest.approx((0, FALL / 12), rel=1e-3)
    assert fit.profile("gamma", [0, 1]).log_likelihood.tolist() == pytest.approx([0, -12], abs=1e-3)
    assert me.fit(RECOVERY, *recoveries(1, 6)).profile("gamma", [0]).log_likelihood.tolist() == [-np.inf]


def test_a_rate_without_a_maximum_is_not_called_converged():
    with pytest.warns(me.AccuracyWarning, match="however high gamma is"):
        fit = me.fit(RECOVERY, *recoveries(6, 6))
    assert not fit.converged and fit.intervals["gamma"][1] == np.inf
    assert binomial(fit.intervals["gamma"][0], 6, 6) == pytest.approx(-FALL, abs=1e-2)


def test_a_rate_that_the_observations_do_not_feel_has_an_open_interval():
    with pytest.warns(me.AccuracyWarning, match="however high tau is"):
        fit = me.fit(me.SIR(1, 1), nx.empty_graph(4), {"I": 1.0}, recoveries(1, 4)[2])
    assert fit.intervals["tau"] == (0, np.inf) and fit.estimates["gamma"] == pytest.approx(np.log(4 / 3) / 2, rel=1e-3)


@pytest.mark.parametrize("method", ["exact", pytest.param("mps", marks=pytest.mark.slow)])
def test_several_outbreaks_match_a_maximum_and_a_profile_of_the_dense_sums(method):
    outbreaks = ring_outbreaks(6)

    def loss(tau, gamma):
        case = sir_case(RING, tau, gamma, [0], [2])
        return -sum(forward_backward(case, seen).log_likelihood for seen in outbreaks)

    fit = me.fit(me.SIR(0.3, 2), RING, {"I": [0]}, outbreaks, ["tau", "gamma"], method=method)
    tau, gamma = fit.estimates.values()
    assert fit.converged and fit.method == method and loss(tau, gamma) == pytest.approx(-fit.log_likelihood, abs=1e-2)
    for a, b in ((1.02, 1), (0.98, 1), (1, 1.02), (1, 0.98)):
        assert loss(a * tau, b * gamma) > loss(tau, gamma)
    end = optimize.minimize_scalar(lambda g: loss(fit.intervals["tau"][1], g), bounds=(0.1, 2), options={"xatol": 0.01})
    assert end.fun + fit.log_likelihood == pytest.approx(FALL, abs=2e-2)


def test_outbreaks_may_have_their_own_network_and_start():
    graph, start, seen = recoveries(2, 5)
    outbreaks = {"a": seen, "b": me.Outbreak([(2, "x", "R"), (2, "y", "R")], {"R": ["y"]}, nx.empty_graph("xy"))}
    fit = me.fit(RECOVERY, graph, start, outbreaks, level=None)
    assert fit.estimates["gamma"] == pytest.approx(np.log(2) / 2, rel=1e-3) and fit.intervals == {}


def test_a_rate_by_node_keeps_its_proportions():
    model = RECOVERY.with_rates(gamma={0: 1, 1: 3})
    fit = me.fit(model, *recoveries(1, 2))  # The likelihood is (1 − x) x³, with x = exp(−2 γ₀).
    assert fit.model.parameters["gamma"] == pytest.approx({0: np.log(4 / 3) / 2, 1: 3 * np.log(4 / 3) / 2}, rel=1e-3)
    assert fit.estimates["gamma"] == pytest.approx(np.log(4 / 3), rel=1e-3) and model.parameters["gamma"][1] == 3


def test_a_fit_out_of_time_says_so_and_leaves_its_intervals_open():
    with pytest.warns(me.AccuracyWarning, match="only the best so far.*time limit"):
        fit = me.fit(me.SIR(1, 1), RING, {"I": [0]}, ring_outbreaks(3), time_limit=1e-9)
    assert not fit.converged and set(fit.intervals.values()) == {(0, np.inf)} and np.isfinite(fit.log_likelihood)


def test_a_fit_by_plain_passes_claims_no_error():
    fit = me.fit(RECOVERY, *recoveries(3, 6), dt=0.5, max_bond=2)
    assert fit.estimates["gamma"] == pytest.approx(np.log(2) / 2, rel=1e-2)
    assert fit.log_likelihood_error is None and not fit.converged


@pytest.mark.parametrize(
    ("seen", "options", "message"),
    [
        ([(1, 1, "I")], {"parameters": ["gama"]}, 'Did you mean "gamma"'),
        ([(1, 1, "I")], {"parameters": []}, "List some of tau, gamma"),
        ([(1, 1, "I")], {"level": 95}, "level is 95"),
        ([(1, 1, "I")], {"method": "gillespie"}, "Choose one of"),
        ([], {}, "No observation is later"),
        ([[(1, 1, "I")], [(1, 1, "R"), (2, 1, "S")]], {}, r"Outbreak 2: Observation 2, \(2, 1, 'S'\) cannot hold"),
    ],
)
def test_bad_input_is_named(seen, options, message):
    with pytest.raises(me.InputError, match=message):
        me.fit(me.SIR(1, 1), RING, {"I": [0]}, seen, **options)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", ["Net11", "Net14"])
def test_the_tt_sir_rates_lie_within_their_intervals(name):
    fit = me.fit(me.SIS(0.5, 1, 0.05), *tt_sir(name))
    print(fit, fit.evaluations, fit.seconds)
    assert fit.converged
    for rate, truth in me.SIS(1, 0.5, 0.01).parameters.items():
        assert fit.intervals[rate][0] < truth < fit.intervals[rate][1]


def test_a_plateau_is_noticed_without_intervals():
    with pytest.warns(me.AccuracyWarning, match="however high gamma is"):
        assert not me.fit(RECOVERY, *recoveries(2, 2), level=None).converged


def test_a_profile_holds_at_tiny_rates():
    rates = np.array([1e-9, 1e-6])
    profile = me.fit(RECOVERY, *recoveries(1, 2)).profile("gamma", rates)
    assert profile.log_likelihood.values == pytest.approx(binomial(rates, 1, 2))


def test_a_few_close_observations_can_set_a_very_fast_rate():
    fit = me.fit(
        RECOVERY, nx.empty_graph(3), {}, [(1e-3, {0: "I", 1: "R"}), *((time, 2, "R") for time in (10, 20, 30))]
    )
    assert fit.converged and fit.estimates["gamma"] == pytest.approx(1000 * np.log(2), rel=1e-2)


def test_iterators_serve_every_outbreak():
    outbreaks = [iter([(2, 1, "I")]), iter([(2, 1, "S")])]
    fit = me.fit(me.SI(1), nx.path_graph(2), {"I": iter([0])}, outbreaks)
    assert fit.estimates["tau"] == pytest.approx(np.log(2) / 2, rel=1e-3)


def test_a_fit_warns_when_evidence_magnifies_the_error_of_its_start():
    model, graph = me.SIR(1, 0.5), nx.path_graph(6)
    start = me.evolve(model, graph, {"I": [0]}, 0.5).state(0.5)
    seen = [(0.05, 5, "I"), (1, 5, "I"), (2, 5, "R")]
    assert start.error < 1e-2
    with pytest.warns(me.AccuracyWarning, match="evidence may magnify"):
        me.fit(model, graph, start, seen, "gamma", level=None, tol=1e-2)


def test_the_likelihood_at_a_rate_of_zero_is_within_its_error():
    fit = me.fit(RECOVERY, *recoveries(0, 4), level=None)
    assert fit.estimates["gamma"] == 0 and abs(fit.log_likelihood) <= fit.log_likelihood_error <= fit.tol
