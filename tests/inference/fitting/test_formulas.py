"""Fits of parameters in formulas, against the binomial law carried through each formula's inverse."""

import networkx as nx
import numpy as np
import pytest
from scipy import optimize, stats

import mpsepi as me
from tests.inference.fitting.test_fit import binomial, recoveries
from tests.inference.fitting.test_gibbs import MCMC
from tests.inference.fitting.test_metropolis import worst_error
from tests.model.test_formulas import recovery
from tests.shared import slow

SEEN = recoveries(2, 4)


def binomial_fit(recovered, n):
    """The likeliest rate, and its interval."""
    best = -np.log(1 - recovered / n) / 2
    least = binomial(best, recovered, n) - stats.chi2(1).ppf(0.95) / 2
    ends = (optimize.brentq(lambda rate: binomial(rate, recovered, n) - least, best, far) for far in (1e-9, 50))
    return np.array([best, *ends])


@pytest.mark.parametrize(
    ("rate", "start", "inverse"),
    [
        ("3 * x", 1, lambda rate: rate / 3),
        ("1 / x", 0, lambda rate: 1 / rate),
        ("50 * (1 - x)", 1, lambda rate: 1 - rate / 50),
        ("0.5 * (1 - x)", 0.5, lambda rate: np.maximum(1 - 2 * rate, 0)),
        ("x - 5", 6, lambda rate: rate + 5),
        ("exp(x - 30)", 27, lambda rate: np.log(rate) + 30),
        slow("-log(1 - x)", 0.1, lambda rate: -np.expm1(-rate)),
        slow("x^2", 3, np.sqrt),
    ],
)
def test_the_estimate_and_its_interval_go_through_the_formula(rate, start, inverse):
    fit = me.fit(recovery(rate, x=start or 1).with_rates(x=start), *SEEN, "x", method="exact")
    best, *ends = inverse(binomial_fit(2, 4))
    error = 3e-3 * abs(ends[1] - ends[0])
    assert fit.converged and [fit.estimates["x"], *fit.intervals["x"]] == pytest.approx(
        [best, *sorted(ends)], abs=error
    )


def test_an_estimate_may_lie_where_the_formula_reaches_zero():
    fit = me.fit(recovery("1 - x", x=0.5), *recoveries(0, 4), method="exact")
    assert fit.converged and fit.estimates["x"] == 1 and fit.intervals["x"] == pytest.approx((1 - 1.9207 / 8, 1), 1e-3)


@pytest.mark.parametrize(("recovered", "way", "level"), [(4, "low", None), (0, "high", 0.95)])
def test_a_duration_that_runs_off_is_undetermined(recovered, way, level):
    with pytest.warns(me.AccuracyWarning, match=f"however {way} days is"):
        fit = me.fit(recovery("1 / days", days=2), *recoveries(recovered, 4), level=level, method="exact")
    assert not fit.converged and list(fit.undetermined) == ["days"]


def test_a_piece_and_a_value_by_attribute_within_a_formula():
    graph, _, seen = recoveries(2, 4)
    nx.set_node_attributes(graph, "a", "kind")
    efficacy = me.Schedule({0: 1, 1: me.by_attribute("kind", {"a": 0.2, "b": 0.3})})
    with pytest.warns(me.AccuracyWarning, match=r"e\[1\]\[b\] acts on no node"):
        fit = me.fit(recovery("4 * (1 - e)", e=efficacy), graph, {}, seen, "e[1]", method="exact")
    best, high, low = 1 - binomial_fit(2, 4) / 2
    assert [fit.estimates["e[1][a]"], *fit.intervals["e[1][a]"]] == pytest.approx([best, low, high], abs=2e-3)


@pytest.mark.parametrize("rate", ["p * s", "p / s", "p + s", slow("-s * log(1 - p)")])
def test_parameters_that_act_only_together_are_undetermined(rate):
    with pytest.warns(me.AccuracyWarning, match="only a combination of p and s"):
        fit = me.fit(recovery(rate, p=0.2, s=3), *SEEN, method="exact")
    assert not fit.converged and list(fit.undetermined) == ["p", "s"] and fit.intervals["p"] == (0, np.inf)
    assert fit.log_likelihood == pytest.approx(binomial(np.log(2) / 2, 2, 4), abs=1e-3)


TWO_GROUPS = me.Model(["I -> R : k * gamma", "J -> R : gamma"], ["I", "J", "R"], k=1, gamma=1)


def two_groups(first, second, n):
    """So many of n recover in each."""
    states = ["IR"[k < first] for k in range(n)] + ["JR"[k < second] for k in range(n)]
    return nx.empty_graph(2 * n), {"J": range(n, 2 * n)}, [(2, dict(enumerate(states)))]


@pytest.mark.parametrize(("options", "n"), [slow({"method": "exact"}, 3), slow(MCMC, 12)], ids=["exact", "mcmc"])
def test_a_product_is_determined_if_a_factor_acts_elsewhere(options, n):
    fit = me.fit(TWO_GROUPS, *two_groups(2 * n // 3, n // 3, n), **options)

    def profile(k):
        def loss(gamma):
            return -binomial(k * gamma, 2 * n // 3, n) - binomial(gamma, n // 3, n)

        return -optimize.minimize_scalar(loss, bounds=(1e-4, 5)).fun

    falls = [profile(np.log(3) / np.log(1.5)) - profile(k) for k in (fit.estimates["k"], *fit.intervals["k"])]
    assert fit.converged and falls == pytest.approx([0, 1.9207, 1.9207], abs=getattr(fit, "error", 0.01))


def test_a_maximum_against_a_wall_is_not_called_converged():
    model = me.Model(["I -> R : a - b", "J -> R : b"], ["I", "J", "R"], a=1, b=0.5)
    with pytest.warns(me.AccuracyWarning, match='"a - b" is negative'):
        fit = me.fit(model, *two_groups(0, 1, 2), level=None, method="exact")
    assert not fit.converged


@pytest.mark.parametrize(
    ("rate", "parameters", "value"),
    [
        ("x * s", {"s": dict.fromkeys(range(20), 3)}, lambda x: 3 * x),
        ("s / x", {"s": me.Schedule({0: 0.5, 1: 1.5})}, lambda x: 1 / x),
        slow("-log(1 - x) * s", {"s": lambda t: t}, lambda x: -np.log(1 - x)),
    ],
)
def test_mcmc_finds_the_maximum_and_its_interval(rate, parameters, value):
    fit = me.fit(recovery(rate, x=0.5, **parameters), *recoveries(8, 20), "x", **MCMC, tol=0.4)
    top = binomial(binomial_fit(8, 20)[0], 8, 20)
    falls = [top - binomial(value(x), 8, 20) for x in (fit.estimates["x"], *fit.intervals["x"])]
    assert fit.converged and falls == pytest.approx([0, 1.9207, 1.9207], abs=fit.error)


@pytest.mark.parametrize("options", [MCMC, slow({"method": "exact", "seed": 0})], ids=["mcmc", "exact"])
def test_the_posterior_of_a_ratio_matches_quadrature_and_is_named(options):
    priors = {"p": stats.uniform(0, 1), "days": stats.gamma(4, scale=0.5)}
    with pytest.warns(me.AccuracyWarning, match="only a combination of p and days"):
        fit = me.fit(recovery("(1 - p) / days", p=0, days=1), *SEEN, priors=priors, tol=0.06, **options)
    assert fit.converged and worst_error(fit, priors, lambda p, days: binomial((1 - p) / days, 2, 4)) < fit.error


def test_mcmc_reports_a_product_as_undetermined():
    with pytest.warns(me.AccuracyWarning, match="only a combination of p and s"):
        fit = me.fit(recovery("p * s", p=0.2, s=3), *recoveries(8, 20), **MCMC, tol=0.4)
    assert not fit.converged and list(fit.undetermined) == ["p", "s"]
    top, found = binomial_fit(8, 20)[0], fit.estimates["p"] * fit.estimates["s"]
    assert binomial(top, 8, 20) - binomial(found, 8, 20) < fit.error <= 0.4


def test_mcmc_refuses_a_formula_without_a_multiplier_and_auto_takes_another_method():
    model = recovery("1 / days", days=dict.fromkeys(range(4), 1))
    with pytest.raises(me.InputError, match='cannot fit the rate "1 / days", as days differs between nodes'):
        me.fit(model, *SEEN, method="mcmc")
    assert me.fit(model, *SEEN, level=None).estimates["days"] == pytest.approx(2 / np.log(2), rel=1e-2)


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_a_prior_that_allows_a_negative_rate_is_refused(method):
    with pytest.raises(me.InputError, match=r'The priors allow .* "1 - x" is negative'):
        me.fit(recovery("1 - x", x=0.5), *SEEN, priors={"x": stats.expon(scale=0.3)}, method=method)
