"""`make bench`: speed as ratios beside a rival, in one run. Run it on an idle machine.

`--long` adds the cases that take more than a few minutes. The plot goes to results/.
"""

import sys
from pathlib import Path

import EoN
import networkx as nx
import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

import mpsepi as me
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context
from mpsepi.runs.options import Options
from mpsepi.runs.problem import pose
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.table import EVOLVE
from tests.benchmarks import libraries
from tests.benchmarks.cases import Race, cases, cayley_tree, worst
from tests.benchmarks.plot import plot_races
from tests.benchmarks.tables import head, row, seconds, small, span, timed, times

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
    options = {"method": "gillespie", "tol": 0.5, "seed": 0}
    me.evolve(*case.problem, runs=1000, **options)
    pilot = me.evolve(*case.problem, runs=2000, **options)
    return me.evolve(*case.problem, runs=int(2000 * duration / pilot.seconds), **options)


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
    me.evolve(*case.problem, tol=0.1)
    run = me.evolve(*case.problem, tol=case.tol)
    if run.seconds < 20:
        run = min([run, *(me.evolve(*case.problem, tol=case.tol) for _ in range(2))], key=lambda each: each.seconds)
    assert run.converged or case.long
    assert worst(run.marginals, sampled.marginals) <= run.error + sampled.error
    known, noise = case.known(case)
    assert worst(run.marginals, known) <= run.error + noise
    return Race(case, run, sampled, worst(run.marginals, known), noise)


def answers(chosen):
    """If a run stops short of `tol`, the sampler is timed to the error that it did reach."""
    head("case", "`tol`", "mpsepi", "bond dimension", "`error`", "off by", "reference good to", "sampler", "ratio")
    for each in map(race, chosen):
        run, bond = each.run, each.run.diagnostics.attempt_bond.values[-1]
        errors = map(small, (run.error, each.off, each.noise))
        theirs = each.sampler_seconds(max(run.tol, run.error))
        tol = small(run.tol) + ("" if run.converged else ", not reached")
        row(each.case.name, tol, span(run.seconds), bond, *errors, span(theirs), times(theirs / run.seconds))
        yield each


def samplers(races):
    head("a sampled run", "mpsepi", "EoN", "ratio")
    for each in races:
        ours, theirs = each.sampled.seconds / each.sampled.diagnostics.runs.item(), eon_run(each.case, each.sampled)
        row(each.case.name, span(ours), span(theirs), times(theirs / ours))


def control(races):
    """The final run is the two trials that the answer is made of. The forecast is that of `mpsepi check`."""
    head("case", "all trials over the final run", "forecast", "over the time taken")
    for each in races:
        case = each.case
        question, options = Evolution(pose(*case.problem, "weight", None)), Options("mps", case.tol)
        job = EVOLVE["mps"].prepare(question, options, Context(Clock(None, None)))
        forecast = job.forecast(np.inf, 20).seconds
        job.solve()
        best, levels = job.refinement.best, job.refinement.levels
        final = [levels.seconds[level] for level, trial in levels.finished.items() if trial in (best.coarse, best.fine)]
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


def cayley(time=10):
    tree = cayley_tree(9)
    run, depths = me.evolve(me.SI(1), tree, {"I": [0]}, time), nx.shortest_path_length(tree, 0)
    off = worst(run.marginals[0, 1:, 1], special.gammainc([depths[node] for node in tree][1:], time))
    assert run.converged and off <= run.error
    head("Cayley tree", "time", "bond dimension", "`error`", "off the gamma law by")
    row(f"{len(tree):,}", span(run.seconds), run.diagnostics.attempt_bond.values[-1], small(run.error), small(off))


def main(long):
    chosen = [case for case in cases() if long or not case.long]
    steps(chosen[0])
    races = list(answers(chosen))
    samplers(races)
    control([each for each in races if not each.case.long])
    textbook(races[: 3 if long else 2])
    Path("results").mkdir(exist_ok=True)
    plot_races(races).savefig("results/error_against_seconds.png", dpi=100)
    if long:
        cayley()


if __name__ == "__main__":
    with threadpool_limits(1):
        main("--long" in sys.argv)
