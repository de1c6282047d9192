"""The question of an expected count of moves, with its derivatives and the effects of a pulse.

With p the distribution and V the count still expected, a channel c that turns x into x' and counts k moves has

    ∂ count / ∂ rate_c(t) = Σ_x p(x, t) · (k + V(x', t) − V(x, t)).

A pulse's effect on one node is the same sum with k = 0, exactly. Every other derivative is an integral of these.
"""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from mpsepi.errors import DivergenceError, TooCostly
from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Factor
from mpsepi.model.reactions import Reaction
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import build_timeline
from mpsepi.solvers.control.outcome import Outcome
from mpsepi.solvers.derivatives.grid import changes_of, subdivided
from mpsepi.solvers.derivatives.tilt import Counted, tilted
from mpsepi.solvers.derivatives.wanted import Wanted
from mpsepi.solvers.discretisation import Discretisation, whole_steps
from mpsepi.solvers.driver import ForwardBackward, Pair, apart, forward
from mpsepi.solvers.engine import Engine, Tally
from mpsepi.solvers.question import Engines, Question, Trial
from mpsepi.state.observables.fluxes import fluxes

_SHARE_FOR_TILT, _LEAST_TILT, _MOST_TILT = 0.01, 2e-9, 1e-5
_NOISE = 3e-14  # Of a difference between two entries of the adjoint vector, with a margin.
_PULSE = Reaction((), (), 0.0)


@dataclass(frozen=True)
class Sums:
    """A trial's list, as `Wanted` lays it out."""

    values: Floats

    def forget(self) -> None:
        """It holds no snapshots."""


class Derivatives(Question):
    """Its stops are the changes of the generator. Each trial lays `discretisation` out again, with a stop a step."""

    has_evidence, quick, stops_at_every_step = False, 0.2, True
    discretisation: Discretisation

    def __init__(self, problem: Problem, counted: Counted, wanted: Wanted, tol: float) -> None:
        horizon, d, end = float(problem.times[-1]), problem.terms.space.d, []
        self._counted, self.wanted, self._least = counted, wanted, 0.0
        if sum(wanted.sizes) > 1:
            self.adjoint_size = float(np.clip(_SHARE_FOR_TILT * tol / counted.nodes.sum(), _LEAST_TILT, _MOST_TILT))
            self.directions, self.repeats, self._least = 2, 2.5, _NOISE / self.adjoint_size / tol
            # The adjoint vector begins at the last evidence, so there is some that says nothing.
            problem, end = tilted(problem, counted, self.adjoint_size), [Factor(horizon, (0, (1.0,) * d), None, None)]
        times = np.concatenate([changes_of(problem), *(kick.times for kick in wanted.kicks), [horizon]])
        super().__init__(problem, build_timeline(end, times.clip(0, horizon), d))
        terms = wanted.table.terms(np.arange(len(wanted.table.kinds)))
        self._counts = np.concatenate([np.zeros(0, np.int64), *map(counted.of, terms)])

    def scales(self, values: Floats) -> Floats:
        """No smaller than rounding allows."""
        return np.maximum(self.wanted.scales(values), self._least)

    def bias(self, values: Floats) -> Floats:
        """A bound on what the tilt adds, which is ε/2 times the derivative of the count's variance."""
        spread = (self.directions - 1) * self.adjoint_size * (self._counted.nodes.sum() + 2 * abs(values[0]))
        return np.asarray(spread * np.maximum(self.scales(values), min(abs(values[0]), 1.0)))

    def trial(self, engine: Engine[Any], again: Engines) -> Trial:
        """It compares each number over its scale, and the scales' logarithms. Both errors add up, hence the 2."""
        finer, made = copy.copy(self), self.discretisation
        steps = engine.at.steps * np.where(made.coarsest > 1, 1, 2)  # A rule needs a point between two steps.
        times, weights = subdivided(self.timeline.times, steps, made.extrapolates)
        finer.timeline = finer.stops = build_timeline(self.timeline.factors, times, self.timeline.d)
        made = made.like(made.plan, finer, made.options)
        own = made.engine(engine.at._replace(steps=whole_steps(made.steps_for(times[-1]))), engine.clock)
        values, tallies = self._summed(own, np.bincount(finer.stops.outputs, weights).astype(float))
        if not np.isfinite(values).all():
            raise DivergenceError("a derivative came out as no number")
        compared = 2 * np.append(values / (scales := self.scales(values)), np.log(scales))
        return Trial(engine.at, compared, np.zeros(0), np.ones(1), (), Tally.worst(tallies), Sums(values))

    def _summed(self, engine: Engine[Any], weights: Floats) -> tuple[Floats, list[Tally]]:
        wanted, table, tallies = self.wanted, self.wanted.table, list[Tally]()
        count, by_parameter, *by_group, by_node = wanted.parts(values := np.zeros(sum(wanted.sizes)))
        by_channel, times = np.zeros(len(table.kinds)), engine.timeline.times
        priced = np.abs(times - wanted.kicks[0].times[0]).argmin() if wanted.kicks else None
        for stop, pair in self._pairs(engine, tallies):
            if stop == priced:
                by_node += self._of_pulse(engine, pair, stop)
            if weights[stop] and len(segments := self._segments(times[stop])):
                channels, rates = self._channel_of[segments], weights[stop] * table.rates(segments, times[stop])
                moving, changes = self._changes(engine, pair, stop, table.terms(channels))
                count += rates[0] @ (direct := self._counts[channels] * moving)
                by_channel[channels] += rates[0] * (direct + changes)
                by_parameter += wanted.differences @ rates @ (direct + changes) if len(by_parameter) else 0.0
        for sums, numbers in zip(by_group, () if wanted.groups is None else wanted.groups.T, strict=False):
            sums += np.bincount(numbers + 1, by_channel, len(sums) + 1)[1:]
        return values, tallies

    @functools.cached_property
    def _channel_of(self) -> Ints:
        return self.wanted.table.channel_of

    def _segments(self, time: float) -> Ints:
        segments = self.wanted.table.segments_at(time)
        return segments if self.wanted.groups is not None else segments[self._counts[self._channel_of[segments]] > 0]

    def _pairs(self, engine: Engine[Any], tallies: list[Tally]) -> Iterator[tuple[int, Pair]]:
        if self.directions > 1:
            both = ForwardBackward(engine)
            yield from zip(both.stops[::-1], both, strict=True)
            back = both.backward_tally
            tallies += [*both.tallies.values(), back._replace(dropped=back.dropped / self.adjoint_size)]
            return
        for stop, vector, _ in forward(engine, engine.start(self.problem.start)):
            yield stop, Pair(engine.snapshot(vector))
        tallies.append(engine.tally(vector))

    def _changes(self, engine: Engine[Any], pair: Pair, stop: int, terms: list[Term]) -> tuple[Floats, Floats]:
        """At each place, the chance that the move is open, and Σ p(x) · (V(x') − V(x))."""
        engine.clock.check()
        staying = [replace(term, after=term.before) for term in terms if pair.backward is not None]
        found = np.concatenate(fluxes([*terms, *staying], *apart(engine, pair, stop)))
        moving, stays = np.split(found, 2) if staying else (found, found)
        return moving, (moving - stays) / self.adjoint_size

    def _of_pulse(self, engine: Engine[Any], pair: Pair, stop: int) -> Floats:
        kicks, nodes = self.wanted.kicks, np.arange(self.problem.space.n)[:, None]
        terms = [Term((kick.before,), (kick.after,), nodes, kick.chances, _PULSE) for kick in kicks]
        changes = self._changes(engine, pair, stop, terms)[1].reshape(len(kicks), -1)
        return np.asarray((changes * [kick.chances for kick in kicks]).sum(axis=0))

    def answer(self, outcome: Outcome) -> Outcome:
        return outcome

    def rough(self, reason: str | None, diagnostics: dict[str, Any] | None = None) -> NoReturn:
        raise TooCostly(f"Not one trial of the method finished. {reason}")
