"""A closure under schedules, timed contacts and pulses: the same unknowns, with new equations after each change.

The pair closure keeps a table for every pair that ever meets, so two people stay correlated between their contacts.
"""

import itertools
from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from mpsepi.generator.epochs import Epoch, Timing
from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock
from mpsepi.solvers.closures.equations import Equations, Move, Rates
from mpsepi.solvers.closures.integrate import Integrator
from mpsepi.solvers.closures.transitions import integrated_flow

Closure = Callable[[Terms], Equations]


class VaryingIntegrator:
    """Like an `Integrator`, whose counts of steps it sums."""

    def __init__(self, closure: Closure, timing: Timing, start: Floats, tol: float, clock: Clock) -> None:
        self._closure, self._timing, self._start, self._tol, self._clock = closure, timing, start, tol, clock
        self.steps = self.implicit_steps = self.evaluations = 0

    def at(self, times: Floats) -> Iterator[Floats]:
        return (table for table, _ in self.with_flows(times, ()))

    def with_flows(self, times: Floats, moves: Collection[Move]) -> Iterator[tuple[Floats, Floats]]:
        """At each time the nodes' table, and how often each node has made one of these moves."""
        equations = self._closure(self._timing.phases[0].terms)
        y, counts = self._start, np.zeros(equations.n)
        for begin, end in itertools.pairwise([0.0, *times.tolist()]):
            for epoch in itertools.chain.from_iterable(each.sliced() for each in self._timing.epochs(begin, end)):
                self._clock.check()
                y, made = self._through(epoch, y, moves)
                y, counts = y if epoch.pulse is None else equations.pulsed(y, epoch.pulse), counts + made
            yield equations.nodes(y).copy(), counts

    def _through(self, epoch: Epoch, y: Floats, moves: Collection[Move]) -> tuple[Floats, Floats | float]:
        highest = epoch.at_most()
        equations = self._closure(Terms.of(highest.space, highest.all))
        if not equations.jumps:
            self._clock.advance(epoch.length)
            return y, 0.0
        integrator = Integrator(equations, y, self._tol, self._clock, epoch.length, self._rates_in(epoch))
        made: Floats | float = 0.0
        if numbers := [k for k, move in enumerate(equations.moves) if move in moves]:
            made = integrated_flow(equations, integrator, numbers, np.array([epoch.length]))[0]
        else:
            deque(integrator.stepping(epoch.length), 0)
        self.steps += integrator.steps
        self.implicit_steps += integrator.implicit_steps
        self.evaluations += integrator.evaluations
        return integrator.latest, made

    def _rates_in(self, epoch: Epoch) -> Callable[[float, Floats], Rates] | None:
        """If some follow a function of time. A closure's rates are linear in those of the terms."""
        if epoch.is_constant:
            return None
        acting = [term for term, most in zip(epoch.terms.all, epoch.at_most().all, strict=True) if most.rates.any()]

        def alone(chosen: Term) -> Equations:
            terms = [term if term is chosen else replace(term, rates=0 * term.rates) for term in acting]
            own, pairs = (tuple(term for term in terms if len(term.before) == ends) for ends in (1, 2))
            return self._closure(Terms(epoch.terms.space, own, pairs))

        parts, shapes = list(map(alone, acting)), np.column_stack([epoch.shape(term) for term in acting])

        def rates(time: float, y: Floats) -> Rates:
            heights = np.maximum(polynomial.polyval(time / epoch.length, shapes), 0)
            return [heights @ np.array(each) for each in zip(*(part.rates(y) for part in parts), strict=True)]

        return rates
