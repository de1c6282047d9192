import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import mpsepi as me
from mpsepi.model import curves
from tests.solvers.varying_oracle import random_varying

EDGE, PATH = nx.path_graph(2), nx.path_graph(4)
LOCKDOWN = me.SIR(me.Schedule({0: 2, 1: 0.5}), 0.5)


@pytest.mark.parametrize(
    ("function", "exposure"),
    [
        (lambda t: 1 if t < 0.7 else 0.1, 0.93),
        (lambda t: 0.3 * (t > 0), 0.9),
        (lambda t: max(0, 1 - t), 0.5),
        (lambda t: np.sqrt(t) / 2, math.sqrt(3)),
        (lambda t: (1 + math.sin(40 * t)) / 3, 1 + (1 - math.cos(120)) / 120),
        (lambda t: 100 * math.exp(-(((t - 1.234) / 0.003) ** 2)), 0.3 * math.sqrt(math.pi)),
        (lambda t: np.interp(t, [0, 1, 2, 3], [0, 1, 0.2, 0.4]), 1.4),
        (me.Schedule.every(0.25, [1, 0, 0.5], repeat=True), 1.5),
    ],
)
@pytest.mark.slow
def test_si_on_an_edge_feels_the_integral_of_its_rate(function, exposure):
    for method in ("exact", "mps"):
        run = me.evolve(me.SI(function), EDGE, {"I": [0]}, 3, method=method, tol=1e-8)
        assert run.converged and run.marginals[0, 1, 0] == pytest.approx(np.exp(-exposure), abs=1e-10)


def test_the_exact_solver_keeps_the_digits_of_a_rare_event_under_a_fading_rate():
    model, n = me.SI(lambda t: 0.2 * (1 - t)), 14
    score = me.log_likelihood(model, nx.path_graph(n), {"I": [0]}, [(1, n - 1, "I")], method="exact")
    truth = math.log(sum(math.exp(-0.1) * 0.1**k / math.factorial(k) for k in range(n - 1, 40)))
    assert truth < -50 and abs(score - truth) <= score.error < 1e-9


def test_a_tail_on_a_large_ring_follows_the_poisson_law_in_the_rates_own_clock():
    model, watch = me.SI(lambda t: 1 + math.cos(t)), {"tail": lambda state: state.exceedance("I", 18)}
    run, mean = me.evolve(model, nx.cycle_graph(60), {"I": [0]}, 1, watch=watch), 2 * (1 + math.sin(1))
    truth = sum(math.exp(-mean) * mean**k / math.factorial(k) for k in range(17, 80))
    assert run.converged and float(run.watched["tail"][0]) == pytest.approx(truth, rel=1e-2)


@given(st.lists(st.floats(-3, 3), min_size=9, max_size=9), st.floats(0, 1), st.floats(0, 1))
def test_parts_means_and_bounds_of_a_polynomial(coefficients, begin, end):
    whole, shares = np.polynomial.Polynomial(coefficients) + 30, np.linspace(0, 1, 50)
    shape = np.append(coefficients[0] + 30, coefficients[1:])
    assert np.polyval(curves.part(shape, begin, end)[::-1], shares) == pytest.approx(
        whole(begin + shares * (end - begin))
    )
    assert curves.mean(shape, begin, end) * (end - begin) == pytest.approx(integrate.quad(whole, begin, end)[0])
    assert whole(shares).max() <= curves.bound(shape) + 1e-12


@pytest.mark.parametrize("method", ["mps", "exact"])
def test_what_is_reported_at_a_pulses_time_comes_after_it(method):
    model = me.SIR(0, 0).with_pulses(me.Pulse([0, 0.1 + 0.2], "S -> R", 0.5), me.Pulse(0.3, "R -> I", nodes=[1]))
    run = me.evolve(model, PATH, {"I": [0]}, [0, 0.29, 0.3, 1], method=method)
    assert run.marginals.sel(node=2, compartment="R").values == pytest.approx([0.5, 0.5, 0.75, 0.75])
    assert run.marginals.sel(node=1, compartment="I").values == pytest.approx([0, 0, 0.75, 0.75])
    assert run.state(0).probability({2: "R", 3: "R"}) == pytest.approx(0.25)


def test_evidence_can_hold_through_a_pulse_alone_and_not_against_a_certain_one():
    model = me.Model(["I + S -> I + I : 1"], ["S", "I", "V"]).with_pulses(me.Pulse(1, "S -> V", {30: 0.4, 39: 1}))
    problem = model, nx.path_graph(40), {"I": [0]}
    assert me.log_likelihood(*problem, [(1, 30, "V")]) == pytest.approx(np.log(0.4), abs=1e-3)
    for seen in ((0.9, 30, "V"), (1, 39, "S"), (2, 20, "V")):
        with pytest.raises(me.InputError, match="cannot hold"):
            me.infer(*problem, [seen])


def test_a_source_is_ranked_after_a_vaccination_at_time_0():
    model = me.SIR(1, 1).with_pulses(me.Pulse(0, "S -> R", 0.5))
    post = me.infer(model, EDGE, me.one_of("I"), [(0, 0, ["I", "R"])])
    assert post.sources.to_dict() == pytest.approx({0: 2 / 3, 1: 1 / 3})
    closure, exact = (me.evolve(model, EDGE, me.one_of("I"), 0, method=each) for each in ("pair", "exact"))
    assert abs(closure.marginals - exact.marginals).max() < 1e-14


def test_snapshots_join_their_nodes_by_label_and_end():
    snapshots = me.Schedule.every(1, [nx.Graph([("a", "b")]), nx.Graph([("c", "b")])])
    run = me.evolve(me.SI(1), snapshots, {"I": ["a"]}, 2)
    reached = 1 - np.exp(-1)
    assert run.marginals[0, :, 1].to_series().to_dict() == pytest.approx({"a": 1, "b": reached, "c": reached**2})
    with pytest.raises(me.InputError, match=r"schedule of the network ends at time 2, and time 3 .* repeat=True"):
        me.evolve(me.SI(1), snapshots, {"I": ["a"]}, 3)
    with pytest.warns(me.InputWarning, match='both a node 1 and a node "1"'):
        me.evolve(me.SI(1), me.Schedule({0: EDGE, 1: nx.Graph([("1", "2")])}), {"I": [0]}, 2)


def test_equal_snapshots_are_the_steady_network():
    ladder = nx.ladder_graph(12)
    steady, cut = (
        me.evolve(me.SIS(1, 1), g, {"I": 0.2}, 2) for g in (ladder, me.Schedule({0: ladder, 0.7: ladder.copy()}))
    )
    assert abs(steady.marginals - cut.marginals).max() <= steady.error + cut.error


def test_complete_snapshots_are_not_taken_alike_when_the_rate_differs():
    seen = [(time, {0: "I", 1: "S"}) for time in range(4)]
    for method in ("exact", "mps"):
        score = me.log_likelihood(me.SI(lambda t: t), EDGE, {"I": [0]}, seen, method=method)
        assert score == pytest.approx(-4.5, abs=1e-8)


def test_a_rate_is_fitted_under_timed_contacts_beside_one_that_follows_a_function():
    contacts = me.Contacts.from_rows([(k, k + 0.5, 0, k + 1) for k in range(20)])
    seen = [(19.5, node, "I" if node <= 5 else "S") for node in range(1, 21)]
    model = me.Model(["I + S -> I + I : tau", "S -> I : outside"], tau=1, outside=lambda t: 0.0)
    fit = me.fit(model, contacts, {"I": [0]}, seen, level=None, method="mps")
    assert fit.estimates == pytest.approx({"tau": -2 * np.log(0.75)}, rel=0.03)
    with pytest.raises(me.InputError, match="outside cannot be fitted"):
        me.fit(model, contacts, {"I": [0]}, seen, ["outside"])


def test_a_checkpoint_knows_the_timing(tmp_path):
    case, file = random_varying(5), tmp_path / "run.npz"
    first, second = (case.evolve(checkpoint=file) for _ in range(2))
    assert first.marginals.equals(second.marginals)
    me.evolve(me.SI(lambda t: t), PATH, {"I": [0]}, 1, checkpoint=(file := tmp_path / "other.npz"))
    with pytest.raises(me.InputError, match="checkpoint"):
        me.evolve(me.SI(lambda t: 1 - t), PATH, {"I": [0]}, 1, checkpoint=file)


def test_a_sweep_varies_one_rate_while_another_follows_time(scheduler):
    model = me.SIR(lambda t: 2 * t, 1).with_stages(I=2)
    found = me.sweep(model, PATH, {"I": [0]}, 1, parameters={"gamma": [0.5, 2]}, scheduler=scheduler)
    alone = me.evolve(model.with_rates(gamma=2), PATH, {"I": [0]}, 1)
    assert np.array_equal(found.marginals.sel(gamma=2), alone.marginals)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, graph: me.compile(model, graph),
        lambda model, graph: me.quasi_stationary(model, graph),
        lambda model, graph: me.final_size(model, graph, {"I": [0]}),
        lambda model, graph: me.extinction_time(model, graph, {"I": [0]}),
        lambda model, graph: me.mean_field_threshold(model, graph),
        lambda model, graph: me.theory.closed_form(model, graph, {"I": [0]}, 1),
        lambda model, graph: me.evolve(model, graph, {"I": [0]}, 1).state(1).rate_of_change(model, graph),
    ],
)
def test_a_call_that_needs_one_generator_refuses_all_that_changes(call):
    steady = me.SIR(1, 1)
    pulsed, contacts = steady.with_pulses(me.Pulse(1, "S -> R")), me.Contacts.from_rows([(0, 1, 0, 1)])
    for problem in ((LOCKDOWN, EDGE), (pulsed, EDGE), (steady, contacts), (steady, me.Schedule({0: EDGE, 0.5: EDGE}))):
        with pytest.raises(me.InputError, match=r"stays? the same"):
            call(*problem)


def run_of(model, initial=None):
    return me.evolve(model, PATH, initial or {"I": [0]}, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run_of(me.SI(lambda t: 2 - t)), r"At time 2\.0\d*, the rate tau is -0\.0"),
        (lambda: run_of(me.SI(lambda t: math.nan)), "the rate tau is nan"),
        (lambda: run_of(me.SI(lambda t: {0: 1})), r"the rate tau is \{0: 1\}"),
        (lambda: run_of(me.SI(lambda t: 1 / t)), "failed at time 0: ZeroDivisionError"),
        (lambda: run_of(me.SI(lambda t: hash(str(t)) % 1000)), "too rough"),
        (lambda: me.SI(me.Schedule({0: 1, 2: -1})), "The rate tau from time 2 is -1"),
        (lambda: me.Schedule({1: 0.3}), "begins at time 1"),
        (lambda: me.Schedule([0.3, 0.1]), "Schedule.every"),
        (lambda: me.Schedule({0: 1}, repeat=True), "Give until"),
        (lambda: me.Schedule({0: 1, 5: 2}, until=5), "Raise until"),
        (lambda: me.Schedule.every(1, PATH), "Give a list"),
        (lambda: me.evolve(me.SI(1), me.Schedule({0: PATH, 1: 0.3}), {"I": [0]}, 2), "From time 1: The network is 0.3"),
        (lambda: run_of(LOCKDOWN.with_pulses(me.Pulse(9, "S -> R", nodes=[7]))), "at time 9: Node 7 is not in"),
        (lambda: LOCKDOWN.with_pulses(me.Pulse(1, "S -> V")), 'at time 1 has a compartment that is "V"'),
        (lambda: LOCKDOWN.with_pulses((1, "S -> R")), "Give each as in Pulse"),
        (lambda: me.Pulse(1, "S -> R", 1.5), "is 1.5"),
        (lambda: me.Pulse(1, "S -> R", [1, 2]), "write nodes="),
        (lambda: me.Pulse(1, "S -> R", nodes=np.ones(3, bool)), "mask"),
        (lambda: me.Pulse(-1, "S -> R"), "time of a pulse is -1"),
        (lambda: me.Pulse(1, "S"), "two different compartments"),
        (lambda: run_of(LOCKDOWN.with_pulses(me.Pulse(0, "I -> R", 0.5)), me.one_of("I")), "unknown source"),
        (
            lambda: run_of(LOCKDOWN.with_pulses(me.Pulse(1, "S -> I", 0.1))).extinction_probability(),
            "start the outbreak",
        ),
    ],
)
def test_bad_interventions_are_refused(call, message):
    with pytest.raises(me.InputError, match=message):
        call()
