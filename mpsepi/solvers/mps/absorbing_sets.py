"""A check on truncation that needs no second run: probability cannot leak out of an absorbing set.

In a dense, strongly supercritical outbreak, "it died out early" is a correlation among all nodes at once, which the
covariance rule can drop at several bonds in a row. Those runs agree with each other, and all are wrong. But the event
"every node is in one of the compartments Z" is left at a rate of at most λ, which is 0 for "nobody is infected", so

    P(t) ≥ P(s) · exp(−λ (t − s))   for s ≤ t.

The amount by which a run breaks this is an error that it has certainly made.
"""

import itertools
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from mpsepi.generator.epochs import Epoch
from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Floats

_MOST_SETS = 6


def absorbing_sets(terms: Terms) -> tuple[Floats, Floats]:
    """The sets of compartments that are slowest to leave, as rows of 0 and 1, and their rates λ."""
    d = terms.space.d
    sizes = range(1, d) if d <= 8 else (1, 2, d - 2, d - 1)
    flows = [(term, float(term.rates.sum())) for term in terms.all]
    rates = {inside: _rate_out(inside, flows) for size in sizes for inside in itertools.combinations(range(d), size)}
    slowest = [
        inside for inside in sorted(rates, key=rates.__getitem__)[:_MOST_SETS] if rates[inside] <= terms.rate_scale
    ]
    masks = np.array([np.isin(np.arange(d), inside) for inside in slowest], dtype=float).reshape(-1, d)
    return masks, np.array([rates[inside] for inside in slowest], dtype=float)


def _rate_out(inside: Iterable[int], flows: Iterable[tuple[Term, float]]) -> float:
    within = set(inside).issuperset
    return sum(rate for term, rate in flows if within(term.before) and not within(term.after))


class Timed(Protocol):
    """A step of any engine. One with no `dt` is its epoch's pulse. Without an epoch, the generator stays the same."""

    @property
    def dt(self) -> float: ...

    @property
    def epoch(self) -> Epoch | None: ...


class Working(Protocol):
    """A working MPS or tree of tensors."""

    def all_within(self, masks: Floats) -> Floats: ...


class Leak:
    """Follows the sets' probabilities through a run. `size` is how far the latest lie below what they must be."""

    def __init__(self, sets: Floats, rates: Floats, working: Working) -> None:
        self._sets, self._rates, self.least, self.size = sets, rates, working.all_within(sets), 0.0

    def step(self, step: Timed, working: Working) -> None:
        chances = working.all_within(self._sets)
        self.least = np.maximum(self.least * self._staying(step), np.minimum(chances, 1.0))
        self.size = float((self.least - np.maximum(chances, 0.0)).max(initial=0.0))

    def _staying(self, step: Timed) -> Floats:
        """The least chance of not leaving each set."""
        if step.epoch is None:
            return np.asarray(np.exp(-self._rates * step.dt))
        if not step.dt and (pulse := step.epoch.pulse) is not None:
            return np.array([(mask @ pulse)[:, mask > 0].min(axis=1).prod() for mask in self._sets])
        rates = [_rate_out(np.flatnonzero(mask).tolist(), step.epoch.totals) for mask in self._sets]
        return np.asarray(np.exp(-np.array(rates) * step.dt))
