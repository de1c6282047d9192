"""Gauss-Kronrod panels over the stretches of time in which the fluxes are smooth.

No point lies on a border, where a rate, a pulse or an observation makes the fluxes jump.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre, polynomial

from mpsepi.generator.epochs import Epoch
from mpsepi.generator.terms import Term
from mpsepi.machine import Floats
from mpsepi.model.schedule import SAME_TIME
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline
from mpsepi.system.deadline import check_deadline

_HIGHEST_ORDER = 7
_LONGEST_SHARE = 1 / 16  # Of a stretch, for the panels that are longer than the fastest rate asks.
_SHORTEST = 100 * SAME_TIME  # Relative to its time. A shorter stretch is rounding.


@functools.cache
def kronrod(order: int) -> tuple[Floats, Floats]:
    """2·order + 1 points in (0, 1), and as two rows their weights and those of the Gauss rule among them.

    The added points are the roots of Stieltjes' polynomial, which is orthogonal to P_order times every lower power.
    """
    gauss, gauss_weights = legendre.leggauss(order)
    places, weights = legendre.leggauss(2 * order + 2)
    basis = legendre.legvander(places, order + 1)
    products = (basis[:, :-1].T * weights * basis[:, order]) @ basis
    stieltjes = np.append(np.linalg.solve(products[:, :-1], -products[:, -1]), 1.0)
    points = np.sort(np.append(gauss, legendre.legroots(stieltjes)))
    rules = np.zeros((2, len(points)))
    rules[0] = np.linalg.solve(legendre.legvander(points, 2 * order).T, np.eye(len(points))[0])
    rules[1, 1::2] = gauss_weights / 2
    return (points + 1) / 2, rules


def _reach(order: int, goal: float) -> float:
    """The rate times the length up to which the Gauss rule integrates an exponential within `goal`, relatively."""
    constant = math.factorial(order) ** 4 / (2 * order + 1) / math.factorial(2 * order) ** 3
    return float((goal / constant) ** (0.5 / order))


@dataclass(frozen=True)
class Panel:
    """From `begin` to `end`, within an `epoch` that `began` then and in which no contact starts or ends."""

    begin: float
    end: float
    order: int
    epoch: Epoch
    began: float

    @property
    def times(self) -> Floats:
        return self.begin + (self.end - self.begin) * kronrod(self.order)[0]

    def weights(self, term: Term) -> Floats:
        """`[Kronrod or Gauss, point]`, with the shape that the term's rate has over time."""
        shape = polynomial.polyval((self.times - self.began) / self.epoch.length, self.epoch.shape(term))
        return np.asarray((self.end - self.begin) * kronrod(self.order)[1] * shape)

    def refined(self) -> list["Panel"]:
        if self.order < _HIGHEST_ORDER:
            return [replace(self, order=min(2 * self.order + 1, _HIGHEST_ORDER))]
        middle = (self.begin + self.end) / 2
        return [replace(self, end=middle), replace(self, begin=middle)]


def first_panels(problem: Problem, timeline: Timeline, until: float, goal: float) -> list[Panel]:
    """Of the lowest order that the rates suggest for a relative error of `goal`."""
    reaches, panels = np.array([_reach(order, goal) for order in range(1, _HIGHEST_ORDER + 1)]), []
    for began, end, epoch in _stretches(problem, timeline, until):
        check_deadline()
        rate = _fastest(epoch)
        for first, last in itertools.pairwise(_borders(began, end, reaches[-1] / rate, bool(timeline.factors))):
            order = 1 + int(reaches[:-1].searchsorted(rate * (last - first)))
            panels.append(Panel(first, last, order, epoch, began))
    return panels


def _stretches(problem: Problem, timeline: Timeline, until: float) -> Iterator[tuple[float, float, Epoch]]:
    timing = problem.timing
    changes = [timing.borders, *(each.spans.ravel() for each in timing.recordings)] if timing else []
    times = np.unique(np.concatenate([[0.0], timeline.times, *changes]).clip(0, until))
    for begin, end in itertools.pairwise(times.tolist()):
        if end - begin > _SHORTEST * end:
            steady = Epoch(end - begin, problem.terms, (), np.zeros((0, 2)), {}, ())
            yield begin, end, next(timing.epochs(begin, end)) if timing else steady


def _fastest(epoch: Epoch) -> float:
    """About the fastest rate at which a flux can change: that of an edge's two ends, and of the rates themselves."""
    n, terms = epoch.terms.space.n, epoch.at_most().all + epoch.contacts
    leaving = np.zeros((epoch.terms.space.d, n))
    for term in terms:
        for nodes, before, after in zip(term.nodes.T, term.before, term.after, strict=True):
            leaving[before] += np.bincount(nodes, term.rates, n) * (before != after)
    bends = [abs(each) ** (1 / k) for shape in epoch.shapes.values() for k, each in enumerate(shape[1:], 1)]
    return float(2 * leaving.max() + (4 * max(bends, default=0.0) + 1e-9) / epoch.length)


def _borders(begin: float, end: float, shortest: float, both_ends: bool) -> list[float]:
    """Fast changes die away from the beginning, so panels double in length. Evidence does the same from the end."""
    length = (end - begin) / (1 + both_ends)
    if end - begin <= shortest:
        return [begin, end]
    offsets = [0.0]
    while offsets[-1] < length:
        offsets.append(offsets[-1] + max(shortest, min(offsets[-1], _LONGEST_SHARE * (end - begin))))
    inner = np.array(offsets[:-1]) * length / offsets[-1]
    return [*(begin + inner), *([begin + length, *(end - inner[::-1])] if both_ends else [end])]
