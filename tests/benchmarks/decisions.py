"""`make bench-decisions`: the cost of all effects at once, and plans beside reruns and beside exhaustive search.

FLAGS names some of the parts: effects, doses, exhaustive, derivatives.
"""

import sys
import warnings

import networkx as nx
import numpy as np

import mpsepi as me
from mpsepi.solvers.coupling.rounds import Rounds
from tests.benchmarks.tables import figure, head, row, span, timed, times
from tests.decisions import oracle
from tests.shared import SHARED, VILLAGE

DOSE, CURE = me.Pulse(0, "S -> R"), me.Pulse(0, "I -> S")
BATCH, GREEDY_RUNS, CHECK_RUNS = 20_000, 2000, 300_000


def effects():
    ladder, club = nx.ladder_graph(100), nx.Graph(nx.karate_club_graph().edges)
    cases = {
        "Ladder, SIS from 10%": (me.SIS(1, 1), ladder, {"I": 0.1}, 5, CURE),
        "Ladder, SIR from 10%": (me.SIR(1, 0.5), ladder, {"I": 0.1}, 5, DOSE),
        "Ladder, SIR from one source": (me.SIR(1, 0.5), ladder, {"I": [50]}, 5, DOSE),
        "Club, SIS": (me.SIS(0.4, 1), club, {"I": [0]}, 4, me.Pulse(1, "I -> S")),
    }
    head(
        "case",
        "forward run, to 1e-3",
        "all effects, to 0.01",
        "over the forward run",
        "to 1e-3",
        "over the forward run",
    )
    for name, (*problem, by, pulse) in cases.items():
        outcome = me.Outcome("S -> I", by)
        me.sensitivities(*problem, outcome, pulse=pulse, method="mps", tol=0.9)  # It compiles.
        forward, cells = min(me.evolve(*problem, by, method="mps").seconds for _ in range(2)), []
        for tol in (0.01, 0.001):
            found = me.sensitivities(*problem, outcome, pulse=pulse, method="mps", tol=tol, time_limit=120)
            cells += [span(found.seconds) + ", not converged" * (not found.converged), times(found.seconds / forward)]
        row(name, span(forward), *cells)


def rerun(model, graph, source, doses, runs, seed):
    """The mean and the variance of the infections by day 12, and the seconds of one run on one core."""
    start = {"I": [source], "R": list(doses)} if doses else {"I": [source]}
    run = me.evolve(model, graph, start, 12, method="gillespie", runs=runs, seed=seed, workers=1, tol=0.9)
    chances = run.state(12).count_distribution("S").values
    infected = len(graph) - 1 - len(doses) - np.arange(len(chances))
    return chances @ infected, chances @ infected**2 - (chances @ infected) ** 2, run.seconds / runs


def greedy(model, graph, source):
    doses, seeds = [], iter(range(10**6))

    def left(node):
        start = {"I": [source], "R": [*doses, node]}
        run = me.evolve(model, graph, start, 12, method="gillespie", runs=GREEDY_RUNS, seed=next(seeds), tol=0.9)
        return -float(run.marginals.sel(compartment="S").sum())

    for _ in range(5):
        doses.append(min((node for node in graph if node not in (source, *doses)), key=left))
    return doses


def doses():
    """The rival's runs give each candidate's effect the standard error of our ranking's worst, with a free baseline."""
    ward = SHARED / "data" / "hospital_lyon_contacts.dat.gz"
    cases = {"village": (me.SIR(24, 0.2), VILLAGE, 70), "ward": (me.SIR(19.5, 0.2), ward, 1148)}
    head("case", "`best_plan`", "greedy reruns", "speed", "averted: ours", "greedy", "by degree", "at random", "of")
    for name, (model, path, source) in cases.items() if VILLAGE.exists() else ():
        problem = model, me.read_contacts(path).aggregate(), source
        asked = *problem[:2], {"I": [source]}, me.Outcome("S -> I", 12), DOSE, 5
        me.best_plan(*asked, runs=100)  # It compiles.
        plan, seconds = timed(lambda asked=asked: me.best_plan(*asked, workers=1))
        noise, theirs = plan.to_dataframe().error.max() / Rounds.deviations(len(plan.ranking) + 1), greedy(*problem)
        rounds = (rerun(*problem, theirs[:count], BATCH, count) for count in range(5))
        rival = sum((len(problem[1]) - 1 - k) * spread / noise**2 * each for k, (_, spread, each) in enumerate(rounds))
        whole, *left = (rerun(*problem, chosen, CHECK_RUNS, 9)[0] for chosen in ((), plan.chosen, theirs))
        averted = (
            f"{value:.2f}" for value in (whole - left[0], whole - left[1], plan.by_degree, plan.at_random, whole)
        )
        row(name, span(seconds), span(rival), times(rival / seconds), *averted)


def exhaustive():
    kinds = {
        "Doses, by an engine": (8, range(50), {}),
        "Doses, sampled": (8, range(50, 100), {"method": "gillespie", "seed": 0}),
        "Doses with costs": (7, range(100, 150), {}),
        "Cuts": (5, range(200), {}),
    }
    head("plans", "networks", "mean share of the best", "the worst", "the best itself", "`averted` outside its error")
    for name, (n, seeds, options) in kinds.items():
        shares, outside = [], 0
        for seed in seeds:
            case, budget, chance = oracle.small_outbreak(seed, n), 2 + seed // 2 % 2, (1.0, 0.7)[seed // 4 % 2]
            costs = {node: 1 + (node + seed) % 3 for node in case.graph} if "costs" in name else None
            pulse, budget = "edges" if name == "Cuts" else me.Pulse(0, "S -> R", chance), budget + 2 * bool(costs)
            benefit = oracle.benefits_of_cuts(case) if name == "Cuts" else oracle.benefits_of_doses(case, chance)
            asked = case.model, case.graph, case.start, me.Outcome("S -> I", case.times[-1]), pulse, budget
            plan = me.best_plan(*asked, costs=costs, **options)
            shares.append((own := benefit(plan.chosen)) / oracle.best_benefit(benefit, plan.candidates, budget, costs))
            outside += abs(plan.averted - own) > plan.error + 1e-12
        row(
            name, len(seeds), f"{np.mean(shares):.2%}", f"{min(shares):.1%}", sum(np.greater(shares, 1 - 1e-6)), outside
        )


def derivatives(count=40):
    """Every fourth case has observations. A ratio is that of a true error, less the oracle's, to the stated one."""
    methods = {name: {} for name in ("exact", "tebd", "tdvp", "tree")} | {"gillespie": {"runs": 8000, "seed": 0}}
    ratios, refused = {name: [] for name in methods}, dict.fromkeys(methods, 0)
    for seed in range(100, 100 + count):
        asked, pulse = oracle.random_question(seed, 64, seed % 4 == 0)
        for name, options in methods.items():
            try:
                pairs = oracle.beside_the_truth(asked, pulse, seed, method=name, time_limit=5, **options)[1]
            except me.InputError:
                refused[name] += 1
                continue
            ratios[name] += [max(abs(x - y) - oracle.NOISE, 0) / x.error for x, y in pairs if x.error]
    head("method", "numbers", "outside their error", "worst ratio", "cases with no answer in 5 s, or refused")
    for name, own in ratios.items():
        row(name, len(own), sum(np.greater(own, 1)), figure(max(own)), refused[name])


if __name__ == "__main__":
    warnings.simplefilter("ignore", me.AccuracyWarning)
    warnings.simplefilter("ignore", me.InputWarning)
    for part in (effects, doses, exhaustive, derivatives):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
