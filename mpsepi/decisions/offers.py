"""What a plan may choose from: nodes for a pulse or edges to cut, each with a cost, within a budget."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsepi.decisions.edges import Edges
from mpsepi.decisions.outcome import listed
from mpsepi.decisions.situation import Scenario, Situation
from mpsepi.errors import InputError, as_number, counted, named, show, worded
from mpsepi.machine import Floats, Ints
from mpsepi.model.pulses import Pulse
from mpsepi.solvers.coupling.path import Arm
from mpsepi.solvers.coupling.streams import Streams

EDGES = "edges"
_ROUNDING = 1 + 1e-12


@dataclass(frozen=True)
class Offer:
    """Candidate k is the node or the edge `numbers[k]`. Without a `pulse` they are edges."""

    pulse: Pulse | None
    edges: Edges
    numbers: Ints
    costs: Floats
    budget: float

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def labels(self) -> list[Hashable]:
        return list(self.edges.nodes.named(self.numbers) if self.pulse else self.edges.named(self.numbers))

    def affordable(self, chosen: Sequence[int]) -> Ints:
        """Those that can still be added."""
        fits = self.costs + self.costs[list(chosen)].sum() <= self.budget * _ROUNDING
        fits[list(chosen)] = False
        return np.flatnonzero(fits)

    def within(self, order: Any, budget: float) -> list[int]:
        """In this order, leaving out those that do not fit."""
        chosen, left, cheapest = [], budget * _ROUNDING, self.costs.min()
        for candidate in order:
            if left < cheapest:
                break
            if self.costs[candidate] <= left:
                chosen.append(int(candidate))
                left -= self.costs[candidate]
        return chosen

    def pulse_on(self, chosen: Sequence[int]) -> Pulse:
        assert self.pulse is not None
        nodes, numbers = self.edges.nodes, self.numbers[list(chosen)]
        chances = dict(zip(nodes.named(numbers), self.pulse.chances(nodes)[numbers].tolist(), strict=True))
        return Pulse(self.pulse.times, f"{self.pulse.before} -> {self.pulse.after}", chances)

    def applied(self, scenario: Scenario, chosen: Sequence[int]) -> Scenario:
        if not chosen:
            return scenario
        if self.pulse is None:
            return scenario._replace(network=self.edges.without(scenario.network, self.numbers[list(chosen)]))
        return scenario._replace(pulses=(*scenario.pulses, self.pulse_on(chosen)))


def checked_pulse(pulse: Any, situation: Situation, *others: str) -> Pulse:
    if not isinstance(pulse, Pulse):
        example = worded('Pulse(0, "S -> R")', flags='"0: S -> R"', keys='{ time = 0, move = "S -> R" }')
        raise InputError(f"The pulse is {show(pulse)}. Give one as in {', or '.join([example, *map(show, others)])}.")
    situation.model.with_pulses(pulse)
    situation.check_pulse(pulse)
    if pulse.times[0] >= situation.by:
        raise InputError(
            f"{pulse.name} is too late to change an outcome by time {situation.by:g}. Give it an earlier time."
        )
    pulse.chances(situation.network.nodes)
    return pulse


def checked_offer(action: Any, situation: Situation, edges: Edges, budget: Any, candidates: Any, costs: Any) -> Offer:
    """By default the candidates are those that have a cost, or that the pulse names, or else all."""
    pulse = None if isinstance(action, str) and action == EDGES else checked_pulse(action, situation, EDGES)
    number, noun = (edges.nodes.number, "node") if pulse else (edges.number, "edge")
    if costs is not None and not (hasattr(costs, "items") and len(costs)):
        raise InputError(f"{named('costs')} is {show(costs)}. Map each candidate to its cost.")
    priced = {
        number(label, "The costs"): as_number(cost, f"The cost of {noun} {show(label)}", positive=True)
        for label, cost in (() if costs is None else costs.items())
    }
    if costs is not None and len(priced) < len(costs):
        raise InputError(
            f"The costs name {'a node' if pulse else 'an edge, in either direction,'} twice. Name it once."
        )
    reached = np.arange(len(edges)) if pulse is None else np.flatnonzero(pulse.chances(edges.nodes))
    if candidates is not None:
        numbers = np.unique([number(label, "The candidates") for label in listed(candidates, "The candidates")])
    else:
        numbers = reached if costs is None else np.intersect1d(reached, list(priced))
    offer = Offer(
        pulse, edges, numbers.astype(np.int64), np.ones(len(numbers)), as_number(budget, named("budget"), positive=True)
    )
    if not len(offer):
        raise InputError(
            "There are no candidates: " + ("the pulse reaches no node." if pulse else "the network has no edge.")
        )
    if len(idle := np.flatnonzero(~np.isin(numbers, reached))):
        raise InputError(f"The pulse has no chance at node {show(offer.labels[idle[0]])}, a candidate. Give it one.")
    if costs is not None:
        offer.costs[:] = [priced.get(each, np.nan) for each in numbers.tolist()]
        if len(free := np.flatnonzero(np.isnan(offer.costs))):
            raise InputError(f"The candidate {show(offer.labels[free[0]])} has no cost. Give one for every candidate.")
    _check_budget(offer, costs)
    return offer


def _check_budget(offer: Offer, costs: Mapping[Any, float] | None) -> None:
    budget, total, cheapest = offer.budget, offer.costs.sum(), offer.costs.min()
    if budget > total * _ROUNDING:
        have = f"there {'is' if len(offer) == 1 else 'are'} only {counted(len(offer), 'candidate')}"
        have = have if costs is None else f"all the candidates together cost {total:g}"
        raise InputError(f"The budget is {budget:g}, and {have}. Lower {named('budget')}, or give more candidates.")
    if budget * _ROUNDING < cheapest:
        raise InputError(
            f"The budget is {budget:g}, and the cheapest candidate costs {cheapest:g}. Raise {named('budget')}."
        )


def is_quiet(streams: Streams, arm: Arm) -> bool:
    """Whether a node does nothing more once the offered pulse has moved it, and no other pulse comes."""
    rows = np.diff(streams.starts).reshape(len(arm.given), -1)
    return bool(arm.offered.all() and not rows[:, arm.pulses[:, 1]].any())
