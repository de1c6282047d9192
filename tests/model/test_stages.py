import networkx as nx
import numpy as np
import pytest
from scipy import stats

import mpsepi as me
from tests.oracle import Case
from tests.solvers.varying_oracle import Course, Varying, all_marginals, met

GRAPH, TIMES = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)]), [0.0, 0.7, 2.0]
MODEL = me.Model(
    ["I + S -> I + E : 2", "E -> I : 1.5", "I -> R : 0.6", "I -> S : 0.2", "R + I -> R + R : 0.3"], list("SEIR")
)
STAGED = MODEL.with_stages({"I -> R": 2}, E=2)
BY_HAND = [
    *(((i, "S"), (i, "E1"), 2) for i in ("I1", "I2")),
    *((("E1",), ("E2",), 3), (("E2",), ("I1",), 3), (("I1",), ("I2",), 1.2), (("I2",), ("R",), 1.2)),
    *(((i,), ("S",), 0.2) for i in ("I1", "I2")),
    *((("R", i), ("R", "R"), 0.3) for i in ("I1", "I2")),
]
NAMES = ["S", "E1", "E2", "I1", "I2", "R"]
METHODS = [{"method": "exact"}, {"method": "mps", "tol": 1e-4}, {"method": "gillespie", "tol": 0.02, "seed": 0}]


def lumped(joints):
    for axis in range(1, joints.ndim):
        joints = np.add.reduceat(joints, [0, 1, 3, 5], axis)
    return joints


@pytest.mark.parametrize("options", METHODS)
def test_stages_are_the_chain_written_out_and_summed(options):
    joints = lumped(Case(NAMES, BY_HAND, GRAPH, {"I1": {0: 1.0}}, TIMES).joints)
    run = me.evolve(STAGED, GRAPH, {"I": [0]}, TIMES, **options)
    assert run.marginals.compartment.values.tolist() == list("SEIR")
    assert run.converged and np.abs(run.marginals - all_marginals(joints)).max() <= run.error + 1e-12
    for time, joint in zip(TIMES, joints, strict=True) if "seed" not in options else ():
        chance = run.state(time).measure(lambda state: state.probability({0: "I", 3: ["S", "E"]}))
        assert abs(chance - joint[2, :, :, :2].sum()) <= chance.error + 1e-12
        assert np.abs(run.state(time).to_dense() - joint).max() <= run.tol


@pytest.mark.parametrize("options", METHODS)
def test_evidence_and_pulses_cover_every_stage(options):
    layer = met([(0, 1.5, 0, 1), (0.5, 2, 1, 2), (0, 2, 2, 3)], list(GRAPH), 2)
    rules = [(a, b, Course(rate, lambda _, rate=rate: rate), None) for a, b, rate in BY_HAND]
    pulses = [(1.0, stage, "E1", {1: 0.5}) for stage in ("I1", "I2")]
    case = Varying(NAMES, rules, nx.empty_graph(GRAPH), {"I1": {0: 1.0}}, TIMES, {"all": layer}, pulses)
    smoothed, filtered, truth = case.posterior([(1.2, 1, {"E1": 1, "E2": 1, "I1": 0.5, "I2": 0.5}), (2.0, 3, {"S": 1})])
    problem = STAGED.with_pulses(me.Pulse(1, "I -> E", {1: 0.5})), layer.given, {"I": [0]}
    seen = [(1.2, 1, {"E": 1, "I": 0.5}), (2, 3, "S")]
    post, score = me.infer(*problem, seen, TIMES, **options), me.log_likelihood(*problem, seen, **options)
    assert np.abs(post.marginals - all_marginals(lumped(smoothed))).max() <= post.error + 1e-9
    assert np.abs(post.filtered - all_marginals(lumped(filtered))).max() <= post.error + 1e-9
    assert abs(score - truth) <= score.error + 1e-9
    if "seed" not in options:
        assert np.abs(post.state(0.7).to_dense() - lumped(smoothed)[1]).max() <= post.tol


def test_counts_and_sources_go_by_the_parent():
    problem = STAGED, GRAPH, me.one_of("I"), [me.Count(1, "I", 2), (1, 3, "S")]
    mps, exact = (
        me.infer(*problem),
        me.infer(
            STAGED.expanded(), GRAPH, me.one_of("I_1"), [me.Count(1, ["I_1", "I_2"], 2), (1, 3, "S")], method="exact"
        ),
    )
    assert (mps.sources - exact.sources).abs().max() <= mps.error and mps.prior_sources.tolist() == [0.25] * 4


@pytest.mark.parametrize("method", ["mps", "exact", "mean-field", "pair"])
def test_a_stay_is_erlang_with_the_same_mean(method):
    run = me.evolve(me.SIR(0, {0: 0.5, 1: 2}).with_stages(I=4), nx.path_graph(2), {"I": 1.0}, TIMES, method=method)
    expected = stats.gamma.sf(np.array(TIMES)[:, None], 4, scale=[0.5, 0.125])
    assert run.marginals.sel(compartment="I").values == pytest.approx(expected, abs=1e-7)


def test_the_end_of_an_outbreak_and_the_threshold_take_stages():
    model, edge = me.SIR(2, 1).with_stages(I=3), nx.path_graph(2)
    assert me.final_size(model, edge, {"I": [0]}, compartment="R")[1] == pytest.approx(0.6**3, abs=1e-3)
    assert me.extinction_time(model.with_rates(tau=0), edge, {"I": [0]}, active="I") == pytest.approx(1, rel=1e-2)
    assert me.mean_field_threshold(model, nx.cycle_graph(5), active="I").critical == pytest.approx(0.5)


def test_the_rate_of_a_staged_stay_is_fitted_as_a_whole():
    seen = [(1, node, "I" if node < 3 else "R") for node in range(4)]
    fit = me.fit(me.SIR(0, 1).with_stages(I=2), nx.empty_graph(4), {"I": 1.0}, seen, ["gamma"], level=None)
    assert fit.estimates["gamma"] == pytest.approx(stats.gamma.ppf(0.25, 2) / 2, rel=1e-2)


def test_a_model_prints_as_it_is_made():
    model = STAGED.with_pulses(me.Pulse(1, "S -> R", 0.5))
    assert repr(model).endswith(".with_stages({'I -> R': 2, 'E -> I': 2}).with_pulses(Pulse(1.0, 'S -> R', 0.5))")
    assert model.with_stages(I=1).expanded().compartments == ("S", "E_1", "E_2", "I", "R") and MODEL.expanded() is MODEL


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.with_stages(R=2), "no reaction makes a node leave R on its own"),
        (lambda: MODEL.with_stages({"I -> E": 2}), "leave I for E"),
        (lambda: MODEL.with_stages(X=2), 'is "X"'),
        (lambda: MODEL.with_stages(I=2.5), "whole number"),
        (lambda: MODEL.with_stages(3), r"with_stages\(I=3\)"),
        (lambda: MODEL.with_stages({"I -> R": 2, "I -> S": 3}), "both 2 and 3"),
        (lambda: me.Model(["S -> S_1 : 1"]).with_stages(S=2), "Rename"),
        (lambda: me.compile(STAGED, GRAPH), r"model\.expanded\(\), whose compartments are S, E_1, E_2, I_1, I_2, R"),
        (lambda: me.evolve(STAGED, GRAPH, me.evolve(STAGED, GRAPH, {"I": [0]}, 1).state(1), 1), "how far through E"),
    ],
)
def test_bad_stages_are_refused(call, message):
    with pytest.raises(me.InputError, match=message):
        call()
