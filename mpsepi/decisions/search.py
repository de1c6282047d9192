"""The search for a plan: greedy choices, and then exchanges. It proves nothing, as benefits need not diminish."""

import contextlib
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mpsepi.decisions.offers import Offer
from mpsepi.machine import Floats, Ints
from mpsepi.runs.clock import OutOfTime


class Prices(Protocol):
    """Candidates go by their numbers in the offer. Either method may raise OutOfTime."""

    def gains(self, chosen: Sequence[int], allowed: Ints, costs: Floats) -> Floats:
        """What each of `allowed` would avert besides the `chosen`. Only the best for its cost need be accurate."""

    def is_better(self, plan: Sequence[int], other: Sequence[int]) -> bool:
        """Beyond doubt."""


class Search:
    """`alone` is what each candidate averts alone. `finished` says that time did not run out."""

    def __init__(self, offer: Offer, prices: Prices, alone: Floats) -> None:
        self._offer, self._prices, self._latest, self.finished = offer, prices, alone.copy(), False
        self._known: dict[tuple[frozenset[int], bool], Floats] = {(frozenset(), each): alone for each in (False, True)}
        self._partial: list[int] = []

    def best(self, rival: list[int]) -> list[int]:
        """In the order of the greedy choices, which leave out what averts nothing. It is no worse than the `rival`."""
        offer, plan = self._offer, None
        with contextlib.suppress(OutOfTime):
            plan = self._filled([], by_cost=True)
            if np.ptp(offer.costs):  # One dear candidate can beat many cheap ones that give more for their cost.
                plan = self._better(self._filled([], by_cost=False), plan)
            plan = self._better(rival, plan)
            while (exchanged := self._exchanged(plan)) is not plan:
                plan = exchanged
            self.finished = True
        if plan is not None:
            return plan
        order = (each for each in np.argsort(-self._latest / offer.costs) if self._latest[each] > 0)
        rest = (each for each in order if each not in self._partial)
        return self._partial + offer.within(rest, offer.budget - offer.costs[self._partial].sum())

    def _better(self, plan: list[int], other: list[int]) -> list[int]:
        return plan if set(plan) != set(other) and self._prices.is_better(plan, other) else other

    def _filled(self, chosen: list[int], by_cost: bool, barred: int = -1) -> list[int]:
        """The first that is added is not `barred`."""
        offer, self._partial = self._offer, list(chosen)
        costs = offer.costs if by_cost else np.ones(len(offer))
        while len(allowed := offer.affordable(self._partial)):
            allowed = allowed[allowed != barred]
            if (key := (frozenset(self._partial), by_cost)) not in self._known or barred >= 0:
                self._latest[allowed] = (
                    self._prices.gains(self._partial, allowed, costs[allowed]) if len(allowed) else 0
                )
                gains = self._latest.copy()
            else:
                gains = self._known[key]
            if barred < 0:
                self._known[key] = gains
            if not len(allowed) or gains[best := allowed[np.argmax(gains[allowed] / costs[allowed])]] <= 0:
                break
            self._partial.append(int(best))
            barred = -1
        return list(self._partial)

    def _exchanged(self, plan: list[int]) -> list[int]:
        """The first better plan that leaves one member out and spends its cost anew; or the very same."""
        for member in plan[: len(plan) - (not np.ptp(self._offer.costs) and self._was_greedy(plan))]:
            rest = [each for each in plan if each != member]
            if (found := self._better(self._filled(rest, True, member), plan)) is not plan:
                return found
        return plan

    def _was_greedy(self, plan: list[int]) -> bool:
        """Whether the last member is known to be the best beside the others."""
        return (frozenset(plan[:-1]), True) in self._known
