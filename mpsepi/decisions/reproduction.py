"""The reproduction number of the process itself: how many the first cases infect, and those infected later."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mpsepi.decisions.by_sampler import Past
from mpsepi.decisions.cases import Cases
from mpsepi.decisions.choice import call_of, judged
from mpsepi.decisions.results import SAMPLED_TOL, TOL, ReproductionNumber
from mpsepi.decisions.situation import JUST_AFTER, Call, Situation, at_times, last_seen, with_only
from mpsepi.errors import InputError, InputWarning, as_number, named
from mpsepi.machine import Floats, Ints
from mpsepi.model.contacts import Contacts
from mpsepi.model.diagram import Model, checked_model
from mpsepi.model.factors import as_list
from mpsepi.model.network import Network, as_network
from mpsepi.model.schedule import Schedule
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import ReplayClock
from mpsepi.runs.problem import Problem, checked_times, generator_of, pose_on
from mpsepi.solvers.coupling.rounds import GROUPS, Block, Rounds, Walker
from mpsepi.solvers.derivatives.wanted import Estimates
from mpsepi.solvers.sampling.paths import Paths
from mpsepi.solvers.sampling.simulation import Request, Simulation
from mpsepi.solvers.table import GILLESPIE
from mpsepi.system.overlap import ignoring

_COHORTS, _LIFETIMES = 8, 3.0
_SHARE_NOT_ENDED, _MOST_MISSED = 0.02, 0.2  # Of tol.
_MOST_HORIZONS, _LONGER = 6, 5.0
_ONE_BATCH = 1e4  # As a Simulation's growth.
_Tally = Callable[[Paths, Ints], tuple[Floats, float]]


class Tallied(NamedTuple):
    """`sums` are a tally of so many `paths`, by group."""

    sums: Floats
    most: float
    paths: int
    remedy: str | None = None

    @property
    def ratios(self) -> Estimates:
        """By the delta method, over the groups. NaN where no case was seen."""
        cases, infected, _ = np.moveaxis(self.sums.reshape(GROUPS, 3, -1), 1, 0)
        total = np.where(cases.any(axis=0), cases.sum(axis=0), np.nan)
        values = infected.sum(axis=0) / total
        spread = (infected - values * cases).std(axis=0, ddof=1) * math.sqrt(GROUPS)
        deviations = np.append(Rounds.deviations(1), np.full(len(values) - 1, Rounds.deviations(len(values))))
        return Estimates(values, (deviations * spread + Rounds.UNSEEN * self.most) / total, "statistical", self.remedy)


@shows_progress
def reproduction_number(
    model: Model,
    graph: Any,
    initial: Any,
    *,
    times: Iterable[float] | None = None,
    by: float | None = None,
    observations: Iterable[Any] | None = None,
    tol: float | None = None,
    weight: str | None = "weight",
    time_limit: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    progress: Reporter = None,
) -> ReproductionNumber:
    """The expected number that the first cases infect, each; and the same for cases by their time of infection.

    It is a ratio of two means over sampled paths: of the nodes that some cases infect, and of those cases. Unlike
    `mean_field_threshold`, it knows that a neighbour can be used up. The other arguments are those of `sensitivities`.

    Args:
        times: The ends of the stretches of time in `by_time`, of which the first begins at 0. By default about eight,
            over three times the length of a case or until the last observation. `[]` asks for none, which is faster.
        by: Infections after this time are left out. By default it is late enough for nearly all cases to have ended.
        observations: As for `infer`. The paths are then the posterior's, from MCMC.
        tol: The bound on the error of the first cases' number, as a share of that or of 1. By default 0.01, and with
            observations 0.05.

    Raises:
        InputError: Nobody infects in the model, there is no first case, or cases never end and `by` is not given.
    """
    seen = [] if observations is None else list(as_list(observations))
    call, network = call_of(locals(), SAMPLED_TOL if seen else TOL), as_network(graph, weight)
    cases, now = Cases.of(checked_model(model)), last_seen(seen, model, network)
    degree, tol = max(1, int(np.diff(network.links.indptr).max())), call.options.tol
    ends, last, limit = _times(model, network, cases, times, by, now, _SHARE_NOT_ENDED * tol / degree)
    situation = Situation(model, network, graph, initial, seen, max(last, now * (1 + JUST_AFTER)))
    situation.warn_of_start(tol)
    followed = model if seen else _ending_later(model, cases, JUST_AFTER * last)
    for _ in range(_MOST_HORIZONS):  # Rates that change can make cases last longer than was reckoned.
        found, until = _tallied(situation, followed, cases, call, ends, last), last
        ratios, (counts, _, not_ended) = found.ratios, found.sums.sum(axis=0).reshape(3, -1)
        shares = not_ended / np.maximum(counts, 1)
        missed = degree * shares * (by is None)  # A case that has not ended may yet infect every neighbour.
        if missed[0] <= _MOST_MISSED * tol or last >= limit or ratios.remedy:
            break
        last = min(_LONGER * last, limit)
    ratios.errors[:] += missed
    if missed[0] > _MOST_MISSED * tol:
        ratios = ratios._replace(
            remedy=f"The number is too low: {100 * shares[0]:.2g}% of first cases have not ended at time {until:g}. "
            f"Repeat a recording or a schedule that ends there, or give the time to count until, as {named('by')}."
        )
    accuracy = judged(ratios, float(ratios.errors[0]), _excess(ratios), call)
    table = np.array([*ratios[:2], counts / found.paths, shares])
    return ReproductionNumber(situation.basis(call, GILLESPIE.name, accuracy, None), until, ends, table)


def _excess(ratios: Estimates) -> float:
    return float(np.nan_to_num(ratios.errors[0] / max(ratios.values[0], 1.0), nan=np.inf, posinf=np.inf))


def _ending_later(model: Model, cases: Cases, soon: float) -> Model:
    """A first case that is isolated at time 0 is a first case all the same."""
    names = np.array(model.compartments)[cases.compartments > 0]
    later = (
        at_times(each, [time or soon for time in each.times]) if each.before in names else each for each in model.pulses
    )
    return with_only(model, list(later))


def _tallied(situation: Situation, model: Model, cases: Cases, call: Call, ends: Floats, last: float) -> Tallied:
    problem = pose_on(model, situation.network, situation.inputs.initial, np.array([0.0, last]), None, last)
    if not problem.lumped_start.storage.marginals()[:, cases.compartments > 0].sum() > 0:
        names = " or ".join(np.array(model.compartments)[cases.compartments > 0])
        raise InputError(f"There is no first case, as no node starts in {names}. Give the start one.")
    tally = functools.partial(cases.tally, ends=ends, by=last)
    if not situation.has_evidence:
        return _sampled(problem, call, tally)
    count = len((past := Past(situation, call, max(last, situation.by))).whole.ends)
    sums, most = tally(past.whole.paths, np.arange(count) * GROUPS // count)
    return Tallied(sums, np.inf if past.doubt else most, count, past.doubt or Rounds.too_few_starts())


def _sampled(problem: Problem, call: Call, tally: _Tally) -> Tallied:
    simulation, largest = Simulation(problem, call.seed, _ONE_BATCH), [1.0]
    rounds = Rounds(problem.space.n, (call.seed,), call.clock, call.workers)
    nothing = Paths(np.zeros((0, 1), int), np.zeros((0, 5), int), np.zeros(0)), np.zeros(0, np.int64)
    call.clock.compile(lambda: (simulation.load(), tally(*nothing)))  # type: ignore[func-returns-value]

    def draw(walker: Walker, block: Block) -> tuple[Floats, float]:
        own, count = simulation.with_seed(int(block.keys[0])), len(block.keys)
        paths = own.draw(Request(problem.times, np.inf, logs=True), 0, count, ReplayClock()).paths
        sums, most = tally(Paths.joined(paths), np.zeros(count, np.int64))
        largest.append(most)
        return sums.ravel(), most

    def so_far(remedy: str | None = None) -> Tallied:
        return Tallied(rounds.sums, max(largest), rounds.runs, remedy)

    return so_far(
        rounds.until(
            draw,
            lambda: min(_excess(so_far().ratios), 1.0) / (1 - _MOST_MISSED) / call.options.tol,
            "sampling",
            call.options.runs,
        )
    )


def _times(
    model: Model, network: Network, cases: Cases, times: Any, by: Any, now: float, chance: float
) -> tuple[Floats, float, float]:
    """The ends of the stretches, a time that cases outlast with this chance at most, and the latest that is allowed."""
    parts = [*network.layers.values(), *model.parameters.values()]
    known = [each.duration for each in parts if isinstance(each, Contacts) and not each.repeats]
    known += [each.until for each in parts if isinstance(each, Schedule) and each.until and not each.repeat]
    limit = min(known, default=math.inf) if by is None else as_number(by, named("by"), positive=True)
    changes = [each.times[-1] for each in parts if isinstance(each, Schedule)]
    with ignoring(InputWarning):
        terms = generator_of(model, network, min(limit, max(now, 1.0, 2 * max(changes, default=0.0))))[0]
    mean, longest = cases.lengths(terms, chance)
    if limit == longest == math.inf:
        raise InputError(f"Some cases never end. Give the time until which to count infections, as {named('by')}.")
    if times is None:
        ends = _round_steps(min(limit, max(now, _LIFETIMES * mean))).clip(max=limit)
    else:
        ends = np.zeros(0) if isinstance(times, list | tuple) and not times else checked_times(times)
        if (ends := ends[ends > 0]).max(initial=0) > limit:
            raise InputError(f"The times go on to {ends[-1]:g}, and infections count only until {limit:g}. Drop some.")
    return ends, limit if by is not None else min(limit, max(ends.max(initial=0), now) + longest), limit


def _round_steps(span: float) -> Floats:
    steps = np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10(span / _COHORTS))
    step = steps[steps.searchsorted(0.8 * span / _COHORTS)]
    return np.array([float(f"{step * (k + 1):.12g}") for k in range(math.ceil(span / step * (1 - 1e-9)))])
