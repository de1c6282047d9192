"""One forward and one adjoint run with a stop after every step, and the integrals over those stops.

With p the distribution and b the adjoint vector, a channel c that turns x into x' has

    ∂ log(Σ p · b) / ∂ rate_c(t) = Σ_x p(x, t) · (b(x', t) − b(x, t)) / Σ p · b.

If b is the likelihood of the later evidence, that is the gradient of the log-likelihood. If it is 1 + εV, for the count
V that is still expected, it is ε times that of the count. A pulse on one node has the same sum, exactly.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, Ints
from mpsepi.model.reactions import Reaction
from mpsepi.runs.clock import Clock
from mpsepi.runs.timeline import build_timeline
from mpsepi.solvers.derivatives.grid import subdivided
from mpsepi.solvers.derivatives.wanted import Wanted
from mpsepi.solvers.discretisation import Discretisation, whole_steps
from mpsepi.solvers.driver import ForwardBackward, Pair, apart, forward
from mpsepi.solvers.engine import Engine, Resolution, Tally
from mpsepi.state.observables.fluxes import fluxes

_PULSE = Reaction((), (), 0.0)


class Integration:
    """It lays a discretisation out again, with each of `at.steps` an interval. Channel c counts `counts[c]` moves.

    Afterwards `values` are as `wanted` lists them, and `tallies` are of both vectors.
    """

    def __init__(self, made: Discretisation, at: Resolution, wanted: Wanted, counts: Ints, clock: Clock) -> None:
        finer, self._wanted, self._counts = copy.copy(made.question), wanted, counts
        times, weights = subdivided(finer.timeline.times, at.steps, made.extrapolates)
        finer.timeline = finer.stops = build_timeline(finer.timeline.factors, times, finer.timeline.d)
        made, self._size = made.like(made.plan, finer, made.options), finer.adjoint_size
        self._engine: Engine[Any] = made.engine(at._replace(steps=whole_steps(made.steps_for(times[-1]))), clock)
        self.values, self.log_likelihood, self.tallies = np.zeros(sum(wanted.sizes)), 0.0, list[Tally]()
        self._add_up(
            self._both() if finer.directions > 1 else self._forward(), np.bincount(finer.stops.outputs, weights)
        )
        if not np.isfinite(self.values).all():
            raise DivergenceError("a derivative came out as no number")

    def _both(self) -> Iterator[tuple[int, Pair]]:
        both = ForwardBackward(self._engine)
        yield from zip(both.stops[::-1], both, strict=True)
        back, self.log_likelihood = both.backward_tally, both.log_likelihood
        self.tallies += [*both.tallies.values(), back._replace(dropped=back.dropped / self._size)]

    def _forward(self) -> Iterator[tuple[int, Pair]]:
        engine = self._engine
        for stop, vector, _ in forward(engine, engine.start(engine.problem.start)):
            yield stop, Pair(engine.snapshot(vector))
        self.tallies.append(engine.tally(vector))

    def _add_up(self, pairs: Iterator[tuple[int, Pair]], weights: Any) -> None:
        wanted, table, times = self._wanted, self._wanted.table, self._engine.timeline.times
        count, by_parameter, *by_group, by_node = wanted.parts(self.values)
        by_channel, channel_of = np.zeros(len(table.kinds)), table.channel_of
        priced = np.abs(times - wanted.kicks[0].times[0]).argmin() if wanted.kicks else None
        for stop, pair in pairs:
            if stop == priced:
                by_node += self._of_pulse(pair, stop)
            segments = table.segments_at(times[stop]) if weights[stop] else channel_of[:0]
            if wanted.groups is None and not len(by_parameter):
                segments = segments[self._counts[channel_of[segments]] > 0]
            if len(segments):
                channels, rates = channel_of[segments], weights[stop] * table.rates(segments, times[stop])
                moving, changes = self._changes(pair, stop, table.terms(channels))
                count += rates[0] @ (direct := self._counts[channels] * moving)
                by_channel[channels] += rates[0] * (direct + changes)
                by_parameter += wanted.differences @ rates @ (direct + changes) if len(by_parameter) else 0.0
        for sums, numbers in zip(by_group, () if wanted.groups is None else wanted.groups.T, strict=False):
            sums += np.bincount(numbers + 1, by_channel, len(sums) + 1)[1:]

    def _changes(self, pair: Pair, stop: int, terms: list[Term]) -> tuple[Floats, Floats]:
        """At each place, the chance that the move is open, and the sum above over ε."""
        self._engine.clock.check()
        staying = [replace(term, after=term.before) for term in terms if pair.backward is not None]
        found = np.concatenate(fluxes([*terms, *staying], *apart(self._engine, pair, stop)))
        moving, stays = np.split(found, 2) if staying else (found, found)
        return moving, (moving - stays) / self._size

    def _of_pulse(self, pair: Pair, stop: int) -> Floats:
        kicks, nodes = self._wanted.kicks, np.arange(self._engine.problem.space.n)[:, None]
        terms = [Term((kick.before,), (kick.after,), nodes, kick.chances, _PULSE) for kick in kicks]
        changes = self._changes(pair, stop, terms)[1].reshape(len(kicks), -1)
        return np.asarray((changes * [kick.chances for kick in kicks]).sum(axis=0))
