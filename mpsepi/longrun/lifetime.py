"""How long an outbreak can last on average, from the worst configuration that it can reach.

No run sees a take-off that is rarer than its error, and yet a long endemic phase can make that most of the mean time to
extinction. So whatever has not died out by a run's end is taken to last as long as any configuration can.
"""

import functools

import networkx as nx
import numpy as np

from mpsepi.generator.pruning import pruned
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats

_ROUNDS = 200


class Lifetimes:
    """`possible[node, compartment]` says where each node may ever be, and `inactive` marks where all end up."""

    def __init__(self, terms: Terms, marginals: Floats, inactive: Floats) -> None:
        self._terms, self._active, self.possible = pruned(terms, marginals), inactive == 0, marginals != 0
        for term in self._terms.pairs:
            self.possible[term.nodes, term.after] = True
        self._exits = np.zeros(marginals.shape)
        for term in self._terms.own:
            self._exits[term.nodes[:, 0], term.before[0]] += term.rates
        for term in self._terms.own * terms.space.d:
            self.possible[term.nodes[:, 0], term.after[0]] |= self.possible[term.nodes[:, 0], term.before[0]]
        self._held = self.possible & self._active

    @property
    def longest_stay(self) -> float:
        """The longest mean time for which a node that can leave an active compartment on its own stays there."""
        return float(1 / self._exits[self._held & (self._exits > 0)].min(initial=np.inf))

    @functools.cached_property
    def bound(self) -> float:
        """One that is proved, from the time that all nodes together spend active; or else inf."""
        if not self._exits[self._held].all():
            return np.inf
        stays = np.divide(1, self._exits, out=np.zeros(self._held.shape), where=self._held)
        return float(stays.sum()) if self._never_returns() else self._of_branching_process(stays)

    def busiest_start(self) -> Floats | None:
        """Marginals from which a lasting phase is likeliest to be reached, if one strain spreads and nothing else.

        For SIS that is everyone infected, from which no outbreak ends sooner. With immunity it would leave nobody to
        infect, so half are. Where strains compete or contacts cure, a busier start can end sooner, and there is none.
        """
        pairs, active = self._terms.pairs, self._active
        infect = all(t.before[0] == t.after[0] and active[t.before[0]] and not active[t.before[1]] for t in pairs)
        entered = {term.after[1] for term in pairs}
        if not (infect and len(entered) <= 1 and active[list(entered)].all() and self._exits[self._held].all()):
            return None
        share = 1.0 if np.count_nonzero(~active) == 1 else 0.5
        prone = self.possible & np.isin(np.arange(len(active)), [term.before[1] for term in pairs])
        resting = np.where(prone.any(axis=1, keepdims=True), prone, self.possible & ~active)
        busy, rest = (part / np.maximum(part.sum(axis=1, keepdims=True), 1) for part in (self._held, resting))
        table = share * busy + np.where(self._held.any(axis=1, keepdims=True), 1 - share, 1.0) * rest
        return np.asarray(table / table.sum(axis=1, keepdims=True))

    def _never_returns(self) -> bool:
        """Whether a node is in each active compartment once at most."""
        moves = [(a, b) for term in self._terms.all for a, b in zip(term.before, term.after, strict=True) if a != b]
        cycles = (part for part in nx.strongly_connected_components(nx.DiGraph(moves)) if len(part) > 1)
        return not any(self._active[list(part)].any() for part in cycles)

    def _of_branching_process(self, stays: Floats) -> float:
        """If no contact were ever wasted. `times` is what one active node and all its offspring spend active."""
        times = stays
        for _ in range(_ROUNDS):
            gains = self._gains(times)
            if (margin := float((self._exits * times - gains)[self._held].min())) > 0.5:
                return float(times.max(axis=1).sum() / margin)
            if (times := stays * (1 + gains)).max() > 1e12 * stays.max():
                break
        return np.inf

    def _gains(self, times: Floats) -> Floats:
        """The rate at which an active node adds to the sum of `times`, if its partners always allow that."""
        gains = np.zeros(times.shape)
        for term in self._terms.all:
            changes = np.not_equal(term.before, term.after) if len(term.before) == 2 else [True]
            cause = int(np.argmax(self._active[list(term.before)]))
            added = term.rates * (times[term.nodes, term.after] @ changes)
            gains[:, term.before[cause]] += np.bincount(term.nodes[:, cause], added, len(times))
        return gains
