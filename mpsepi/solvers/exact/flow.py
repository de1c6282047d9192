"""A generator that changes with time, on dense vectors.

While no contact starts or ends, Q(x) = Σ Q_m x^m is a polynomial in the share x of a stretch of length h. With Λ above
every exit rate, y = exp(Λhx) p has the power series Σ c_k x^k, where

    (k + 1) c_(k+1) = h · ((Q_0 + Λ) c_k + Σ_(m>0) Q_m c_(k−m)).

For constant rates this is uniformisation. Otherwise stretches are kept so short that little can cancel.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpsepi.generator.epochs import Epoch, Timing
from mpsepi.generator.matrix import Moves, build_moves
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats
from mpsepi.model import curves
from mpsepi.runs.clock import Clock
from mpsepi.solvers.exact.propagator import EPSILON, LARGEST_MEAN, TAIL

_FEWEST_PARTS = 8  # Of an epoch in which a rate varies.


class Flow:
    """As `Propagator`, for one vector at a time. `terms` are the average."""

    def __init__(self, terms: Terms, timing: Timing, clock: Clock, *, relative: bool, transposed: bool) -> None:
        self._terms, self._timing, self._clock = terms, timing, clock
        self._relative, self._way = relative, -1 if transposed else 1

    def rounding(self, interval: float, begin: float) -> float:
        """Functions of time add the error with which they are followed."""
        epochs, n = list(self._timing.epochs(begin, begin + interval)), self._terms.space.n
        jumps = sum(epoch.length * total for epoch in epochs for _, total in epoch.totals)
        series = sum(_FEWEST_PARTS + len(epoch.spans) for epoch in epochs)
        followed = curves.ACCURACY * (jumps + n) * (not all(epoch.is_constant for epoch in epochs))
        return 8 * EPSILON * (jumps + series + n + 10) + 2 * followed

    def apply(self, vector: Floats, interval: float, begin: float) -> Floats:
        for epoch in list(self._timing.epochs(begin, begin + interval))[:: self._way]:
            vector = self._pulsed(vector, epoch) if self._way < 0 else vector
            for moves, rates, length in self._stretches(epoch):
                vector = self._across(vector, moves, rates, length)
            vector = self._pulsed(vector, epoch) if self._way > 0 else vector
        return vector

    def _pulsed(self, vector: Floats, epoch: Epoch) -> Floats:
        for node, matrix in enumerate(() if (pulse := epoch.pulse) is None else pulse):
            self._clock.check()
            by_node = vector.reshape(len(matrix) ** node, len(matrix), -1)
            vector = np.einsum("ab,ibj->iaj" if self._way > 0 else "ba,ibj->iaj", matrix, by_node).ravel()
        return vector

    def _moves(self, terms: Terms) -> Moves:
        return build_moves(terms, "")

    def _stretches(self, epoch: Epoch) -> Iterator[tuple[Moves, Floats, float]]:
        """The moves that can happen in each, their rates `[power, move]`, and its length."""
        terms, slices = epoch.with_contacts, epoch.slices()
        moves, shapes = self._moves(terms), np.reshape([epoch.shape(t) for t in terms.all], (-1, curves.TERMS)).T
        of_move = np.repeat(np.arange(len(terms.all)), [len(term.rates) for term in terms.all])
        lasting, parts = np.arange(len(of_move) - len(epoch.spans)), 1 if epoch.is_constant else _FEWEST_PARTS
        for k in range(len(slices.borders) - 1)[:: self._way]:
            rows = np.append(lasting, len(lasting) + slices.members[slices.starts[k] : slices.starts[k + 1]])
            some = moves.only(rows)
            first, last = slices.borders[k : k + 2][:: self._way]
            count = int(np.ceil(parts * abs(last - first)))
            for begin, end in itertools.pairwise(np.linspace(first, last, count + 1)):
                rates = curves.part(shapes, begin, end) if parts > 1 else shapes[:1]
                yield some, rates[:, of_move[rows]] * some.rates, abs(end - begin) * epoch.length

    def _across(self, vector: Floats, moves: Moves, rates: Floats, length: float) -> Floats:
        if (drift := length * np.abs(rates[1:]).sum()) > 1:
            count = int(np.ceil(np.sqrt(drift))) + 1
            for k in range(count):
                vector = self._across(vector, moves, curves.part(rates, k / count, (k + 1) / count), length / count)
            return vector
        powers = {m: replace(moves, rates=row) for m, row in enumerate(rates) if not m or row.any()}
        leaving = {m: each.exit_rates() for m, each in powers.items()}
        fastest = float(leaving[0].max()) * (1 + 1e-9)
        if (count := int(np.ceil(fastest * length / LARGEST_MEAN))) > 1:
            for k in range(count):
                shifted = curves.part(rates, k / count, (k + 1) / count) if len(rates) > 1 else rates
                vector = self._across(vector, moves, shifted, length / count)
            return vector
        diagonals = {m: fastest * (not m) - each for m, each in leaving.items()}
        if self._way < 0:
            powers = {m: replace(each, before=each.after, after=each.before) for m, each in powers.items()}
        vector = self._series(np.exp(-fastest * length) * vector, powers, diagonals, length, fastest * length)
        self._clock.advance(length)
        return vector

    def _series(
        self, first: Floats, powers: dict[int, Moves], diagonals: dict[int, Floats], length: float, mean: float
    ) -> Floats:
        """It ends once all the terms that feed the next one are negligible."""
        latest, total, quiet = deque([first], max(powers) + 1), first.copy(), 0
        for k in itertools.count(1):
            self._clock.check()
            term = np.zeros_like(first)
            for m in (m for m in powers if m < len(latest)):
                term += length / k * diagonals[m] * latest[m]
                powers[m].add_inflow(latest[m], length / k, term)
            latest.appendleft(term)
            total += term
            if k > mean:
                size = np.abs(term)
                small = (size <= EPSILON * np.abs(total)).all() if self._relative else size.sum() <= TAIL * total.sum()
                if (quiet := quiet + 1 if small else 0) > max(powers):
                    break
        return total
