"""`make bench`: speed as ratios beside a rival, in one run. Run it on an idle machine.

`--long` adds the libraries on the tree. The plot goes to results/.
"""

import sys
from pathlib import Path

import EoN
import networkx as nx
import numpy as np
from threadpoolctl import threadpool_limits

import mpsepi as me
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context
from mpsepi.runs.options import Options
from mpsepi.runs.problem import pose
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.table import EVOLVE
from tests.benchmarks import libraries
from tests.benchmarks.cases import Race, cases, worst
from tests.benchmarks.plot import plot_races
from tests.benchmarks.tables import head, row, seconds, small, span, timed, times
from tests.shared import VILLAGE

BATCH_SECONDS, EON_SECONDS = 3, 0.7
LIBRARY_SECONDS = 10  # A library goes on to the next bond until a pass takes this long.


def steps(chain, count=100):
    """Ours is a whole `evolve` call, set-up included. Theirs is timed once the bonds are full, without set-up."""
    head("a step at bond", "mpsepi", "quimb", "TeNPy", "ratio to the faster")
    for bond in (8, 16, 32):
        theirs = libraries.quimb_step(chain, bond), libraries.tenpy_step(chain, bond)
        options = {"dt": libraries.DT, "max_bond": bond}
        ours = seconds(lambda options=options: me.evolve(*chain.problem[:3], count * libraries.DT, **options)) / count
        row(bond, span(ours), *map(span, theirs), times(min(theirs) / ours))


def sample(case, duration):
    """A batch that takes about so long, on one core."""
    options = {"method": "gillespie", "tol": 0.5, "seed": 0, "workers": 1}
    batch = [me.evolve(*case.problem, runs=1000, **options) for _ in range(2)][-1]
    for share in (0.2, 1):  # A small batch is mostly set-up.
        runs = batch.diagnostics.runs.item() * share * duration / batch.seconds
        batch = me.evolve(*case.problem, runs=max(int(runs), 1000), **options)
    return batch


def eon_run(case, sampled):
    """The seconds of one run by its event-driven sampler, which must agree on the final number infected."""
    simulate = EoN.fast_SIS if case.preset == "SIS" else EoN.fast_SIR
    start = {"rho": case.infected} if isinstance(case.infected, float) else {"initial_infecteds": case.infected}
    options = {"tmax": case.times[-1], "transmission_weight": "weight" if nx.is_weighted(case.graph) else None, **start}
    finals, taken = [], 0.0
    while taken < EON_SECONDS:
        path, more = timed(lambda: simulate(case.graph, case.tau, case.gamma, **options))
        finals.append(path[2][-1])
        taken += more
    gap = abs(float(sampled.marginals[-1].sel(compartment="I").sum()) - np.mean(finals))
    assert gap < 5 * np.std(finals) / np.sqrt(len(finals)), "the two samplers disagree"
    return taken / len(finals)


def race(case):
    """From `tol` alone, on two cores. The answer must agree with the batch, and with what else is known."""
    sampled = sample(case, BATCH_SECONDS)
    for method in ("tebd", "tdvp", "tree"):
        me.evolve(case.problem[0], nx.star_graph(20), {"I": [0]}, 1, method=method)
    run = case.evolve()
    if run.seconds < 10:
        run = min([run, case.evolve(), case.evolve()], key=lambda each: each.seconds)
    assert run.converged
    assert worst(run.marginals, sampled.marginals) <= run.error + sampled.error
    known, noise = case.known(case)
    assert worst(run.marginals, known) <= run.error + noise
    return Race(case, run, sampled, worst(run.marginals, known), noise)


def engine_of(run):
    return run.method if run.method != "mps" else "tdvp" if "engine is tdvp" in (run.choice or "") else "tebd"


def answers(chosen):
    head("case", "engine", "mpsepi", "bond dimension", "`error`", "off by", "reference good to", "sampler", "ratio")
    for each in map(race, chosen):
        run, bond = each.run, each.run.diagnostics.attempt_bond.values[-1]
        errors, theirs = map(small, (run.error, each.off, each.noise)), each.sampler_seconds(run.tol)
        row(each.case.name, engine_of(run), span(run.seconds), bond, *errors, span(theirs), times(theirs / run.seconds))
        yield each


def ward():
    """No tensor method suits it, so the default must find that out at next to no cost."""
    graph = me.read_contacts(VILLAGE.with_name("hospital_lyon_contacts.dat.gz")).aggregate()
    problem = me.SIR(19.5, 0.2), graph, {"I": [1148]}, [4, 8, 12]
    named = me.evolve(*problem, tol=4e-3, method="gillespie", seed=1)
    unnamed = me.evolve(*problem, tol=4e-3)
    assert named.converged and unnamed.converged
    assert worst(named.marginals, unnamed.marginals) <= named.error + unnamed.error
    head("case", "no method named", "it took", "the sampler, named", "time over that")
    row("ward", span(unnamed.seconds), unnamed.method, span(named.seconds), times(unnamed.seconds / named.seconds))


def samplers(races):
    head("a sampled run", "mpsepi", "EoN", "ratio")
    for each in races:
        ours, theirs = each.sampled.seconds / each.sampled.diagnostics.runs.item(), eon_run(each.case, each.sampled)
        row(each.case.name, span(ours), span(theirs), times(theirs / ours))


def control(races):
    """The final run is the trials that the answer is made of. The forecast is that of `mpsepi check`."""
    head("case", "all trials over the final run", "forecast", "over the time taken")
    for each in races:
        case = each.case
        question, options = Evolution(pose(*case.problem, "weight", None)), Options(each.run.method, case.tol)
        job = EVOLVE[each.run.method].prepare(question, options, Context(Clock(None, None)))
        forecast = job.forecast(np.inf, 20).seconds
        job.solve()
        best, levels = job.refinement.best, job.refinement.levels
        answer = [trial for weight, trial in zip(best.rule.weights, (best.coarse, best.fine), strict=True) if weight]
        final = [levels.seconds[level] for level, trial in levels.finished.items() if trial in answer]
        row(
            case.name,
            times(sum(levels.seconds.values()) / sum(final)),
            span(forecast),
            times(forecast / each.run.seconds),
        )


def textbook(races):
    head("case", "library", "largest bond", "its time", "least error", "reaches `tol`")
    for each in races:
        for name, library in libraries.LIBRARIES.items():
            each.libraries[name] = tried = list(libraries.error_by_bond(library, each.case, each.run, LIBRARY_SECONDS))
            least = min(error for *_, error in tried)
            row(each.case.name, name, tried[-1][0], span(tried[-1][1]), small(least), least <= each.case.tol)


def main(long):
    chosen = list(cases())
    steps(chosen[0])
    races = list(answers(chosen))
    if VILLAGE.exists():
        ward()
    samplers(races)
    control([each for each in races if each.run.seconds < 10])
    textbook(races[: 3 if long else 2])
    Path("results").mkdir(exist_ok=True)
    plot_races(races).savefig("results/error_against_seconds.png", dpi=100)


if __name__ == "__main__":
    with threadpool_limits(1):
        main("--long" in sys.argv)
