"""The best nodes for a pulse, or the best edges to cut, within a budget."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpsepi.decisions.by_engine import ByEngine
from mpsepi.decisions.by_sampler import BySampler
from mpsepi.decisions.choice import answered, call_of, judged
from mpsepi.decisions.edges import Edges
from mpsepi.decisions.offers import Offer, checked_offer
from mpsepi.decisions.outcome import Outcome, checked_outcome
from mpsepi.decisions.prices import EnginePrices, SampledPrices, scale_of
from mpsepi.decisions.results import SAMPLED_TOL, Plan
from mpsepi.decisions.search import Search
from mpsepi.decisions.sensitivities import ADJOINT_RUNS
from mpsepi.decisions.situation import Situation
from mpsepi.errors import AccuracyWarning, named, warn
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model
from mpsepi.model.network import as_network
from mpsepi.model.pulses import Pulse
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import Clock
from mpsepi.solvers.derivatives.wanted import Estimates

_MOST_BUDGETS = 6
_FOR_OTHERS = 2.0  # How many times less accurate the smaller budgets and the other plans may be.


class Chosen(NamedTuple):
    """`check` is the count and what the plan averts. `curves` are as in a `Plan`."""

    chosen: list[int]
    ranking: Estimates
    check: Estimates
    budgets: Floats
    curves: Floats
    finished: bool

    @property
    def parts(self) -> list[tuple[float, Estimates]]:
        return [(float(each.errors[1:].max()) / scale_of(each.values), each) for each in (self.check, self.ranking)]

    @property
    def excess(self) -> float:
        return max(excess for excess, _ in self.parts)


@shows_progress
def best_plan(
    model: Model,
    graph: Any,
    initial: Any,
    outcome: Outcome,
    pulse: Pulse | str,
    budget: float,
    *,
    candidates: Iterable[Hashable] | None = None,
    costs: Mapping[Hashable, float] | None = None,
    observations: Iterable[Any] | None = None,
    tol: float | None = None,
    method: str | None = None,
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    progress: Reporter = None,
) -> Plan:
    """The nodes to give a pulse, or the edges to cut, that avert most of an outcome within a budget.

    It ranks all candidates at once, chooses the best, ranks again, and then tries exchanges. What the plan averts comes
    from an independent run. The other arguments are those of `sensitivities`.

    Args:
        pulse: Such as `Pulse(0, "S -> R", 0.8)`, a dose that works with the chance 0.8. Or "edges", to cut edges for
            good, from time 0 or from the last observation.
        budget: How many candidates may be chosen, or with `costs` what they may cost together.
        candidates: Nodes, or pairs of nodes. By default those that have a cost, or that the pulse names, or else all.
        costs: Each candidate's, above 0.
        observations: As for `infer`. The pulse must not come before the last of them; at the same time, it follows it.
        tol: The bound on the error of `averted` as a share of that, and of the ranking as a share of its largest entry.

    Raises:
        InputError: The input cannot be used, as when the budget is above the candidates, a node is unknown, or the
            model cannot produce the outcome.
    """
    call, network = call_of(locals()), as_network(graph, weight)
    situation = Situation(model, network, graph, initial, observations, checked_outcome(outcome).by)
    outcome.counted(model, network.nodes)
    offer = checked_offer(pulse, situation, Edges.of(network, graph), budget, candidates, costs)
    degrees = _degrees(situation, offer)

    def by_engine(engine: ByEngine) -> Chosen:
        prices, clock = EnginePrices(engine, offer, outcome), engine.call.clock
        chosen, ranking, by_degree, finished = _searched(prices, offer, degrees, clock)
        budgets, plans = _smaller(offer, chosen, by_degree)
        found, points = prices.averted([chosen, *plans]), len(budgets)
        check = found._replace(values=found.values[:2], errors=found.errors[:2])
        sampler = BySampler(situation, engine.call, engine.start(situation.base))
        with clock.within(min(clock.left, 2 + clock.elapsed)):
            allowed = max(engine.call.options.tol, SAMPLED_TOL) * scale_of(check.values)
            random = SampledPrices(sampler, offer, outcome).averted([], budgets, allowed)
        curves = np.hstack([np.array(found[:2])[:, 2:], np.array(random[:2])[:, 1:]]).reshape(2, 3, points)
        return Chosen(chosen, ranking, check, np.array(budgets), curves, finished)

    def by_sampler(sampler: BySampler) -> Chosen:
        prices, clock = SampledPrices(sampler, offer, outcome), sampler.call.clock
        chosen, ranking, by_degree, finished = _searched(prices, offer, degrees, clock)
        with clock.within(0.7 * clock.left):
            check = prices.averted([chosen])
        budgets, plans = _smaller(offer, chosen, by_degree)
        allowed = max(sampler.call.options.tol * scale_of(check.values), np.nan_to_num(check.errors[1], posinf=0.0))
        curves = np.array(prices.averted(plans, budgets, _FOR_OTHERS * allowed)[:2])[:, 1:].reshape(2, 3, -1)
        curves[:, 0, -1] = check.values[1], check.errors[1]
        return Chosen(chosen, ranking, check, np.array(budgets), curves, finished)

    members = min(len(offer), offer.budget / offer.costs.mean())
    adjoint = offer.pulse is not None and len(offer.pulse.times) == 1
    work = 2 * members * (ADJOINT_RUNS if adjoint else len(offer)) + 4 * min(members, _MOST_BUDGETS)
    found, call, used, why = answered(situation, call, tol is not None, work, by_engine, by_sampler)
    excess, worst = max(found.parts, key=lambda part: part[0])
    accuracy = judged(worst, float(found.check.errors[1]), excess, call)
    if not found.finished:
        advice = (
            f"Time ran out before the search had ended, so there may be a better plan. Raise {named('time_limit')}."
        )
        warn(advice, AccuracyWarning)
        accuracy = accuracy.advised(advice)
    return Plan(
        situation.basis(call, used, accuracy, why),
        outcome,
        offer.pulse,
        offer.budget,
        offer.labels,
        offer.costs,
        np.array(found.ranking[:2])[:, 1:],
        found.chosen,
        np.array(found.check[:2]),
        found.budgets,
        found.curves,
        _is_proved(offer, found),
    )


def _searched(
    prices: EnginePrices | SampledPrices, offer: Offer, degrees: Floats, clock: Clock
) -> tuple[list[int], Estimates, Ints, bool]:
    """The plan, the ranking, the candidates by degree, and whether the search has ended.

    The order by degree passes over those that change nothing at all, such as a source who cannot be vaccinated.
    """
    with clock.within(0.4 * clock.left):
        ranking = prices.ranking()
    is_idle = np.abs(ranking.values[1:]) <= 1e-6 * ranking.values[0]
    by_degree, search = (
        np.lexsort((-degrees / offer.costs, is_idle)),
        Search(offer, prices, ranking.values[1:] * ~is_idle),
    )
    with clock.within(0.6 * clock.left):
        return search.best(offer.within(by_degree, offer.budget)), ranking, by_degree, search.finished


def _degrees(situation: Situation, offer: Offer) -> Floats:
    """A node's is its rates to and from its neighbours, summed and averaged over time. An edge's is both its ends'."""
    degrees = situation.dynamics(*situation.base[:2]).terms.coupling.sum(axis=1)
    return np.asarray(degrees[offer.numbers] if offer.pulse else degrees[offer.edges.ends[offer.numbers]].sum(axis=1))


def _smaller(offer: Offer, chosen: list[int], by_degree: Ints) -> tuple[list[float], list[list[int]]]:
    """Some budgets up to the whole; and for each the plan's first members, and then for each the first by degree."""
    spent = offer.costs[chosen].cumsum()[:-1]
    places = np.unique(np.linspace(0, len(spent), _MOST_BUDGETS).round().astype(int))
    budgets: list[float] = np.append(spent, offer.budget)[places].tolist()
    return budgets, [*(chosen[: place + 1] for place in places), *(offer.within(by_degree, each) for each in budgets)]


def _is_proved(offer: Offer, found: Chosen) -> bool:
    """The ranking is of every plan if no two candidates fit together."""
    if len(found.chosen) != 1 or (len(offer) > 1 and np.sort(offer.costs)[:2].sum() <= offer.budget * (1 + 1e-12)):
        return False
    values, errors, (best,) = found.ranking.values[1:], found.ranking.errors[1:], found.chosen
    rivals = (each := offer.affordable([]))[each != best]
    return bool(values[best] - errors[best] > np.max(values[rivals] + errors[rivals], initial=0.0))
