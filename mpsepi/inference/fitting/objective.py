"""The log-likelihood of all outbreaks, as a function of the rates that are fitted.

A rate's coordinate is u = asinh(rate / unit). The unit is a rate that would cause a tenth of an event in all the
outbreaks together, so u is a logarithm wherever the rate matters, and still reaches the rate 0. A parameter that
is not linear has the same kind of coordinate, between the ends that `formulas.py` finds for it.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.accuracy import Accuracy
from mpsepi.errors import DivergenceError, InputError
from mpsepi.inference.feasibility.possible import refuse_impossible
from mpsepi.inference.fitting import formulas
from mpsepi.inference.fitting.gradient import has_gradient, with_gradient
from mpsepi.inference.fitting.multipliers import Multipliers, with_multipliers
from mpsepi.inference.fitting.parameters import alone, level_of, parts_of, time_in_force, with_levels
from mpsepi.inference.fitting.priors import Prior
from mpsepi.inference.likelihood import score
from mpsepi.inference.methods.scoring import Score, Scoring
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model
from mpsepi.model.formulas import OutOfRange
from mpsepi.model.network import Network
from mpsepi.runs.clock import Clock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import generator_of

_EVENTS_A_UNIT = 0.1
_EVENTS_AT_MOST = 100.0  # On one node or edge between two observations. Faster rates look all alike.
_IDLE_SCALES = 1.0, _EVENTS_AT_MOST, _EVENTS_AT_MOST
_AT_AN_END = 1e-9
_LEEWAY = 10.0  # A factor's scales are those at the start, from which the other factors may fall.
_CORNERS, _CORNER_SCORE = 64, 3.5


@dataclass(frozen=True)
class Observed:
    """One outbreak, checked."""

    network: Network
    scoring: Scoring

    @property
    def horizon(self) -> float:
        return 0.0 if (timing := self.scoring.problem.timing) is None else timing.horizon


@dataclass(frozen=True)
class Checked:
    """The log-likelihood at `point` under error control, with each outbreak's part.

    A rate that is reported as 0, or at another edge, is computed just within, and `at_zero` is what that may change.
    """

    point: Floats
    scores: list[Score]
    at_zero: float = 0.0

    @property
    def value(self) -> float:
        return sum(each.value for each in self.scores)

    @property
    def accuracy(self) -> Accuracy:
        parts = [each.accuracy for each in self.scores]
        return Accuracy.of_sum(parts, self.at_zero + sum(part.error or 0.0 for part in parts))

    @property
    def error(self) -> float | None:
        return self.accuracy.stated(np.inf)

    @property
    def methods(self) -> list[str]:
        return sorted({each.method for each in self.scores})


class Objective:
    """Points lie between `lowest`, which stands for a rate of 0, and `highest`, which stands for an infinite one.

    Above `plateau` only unusually close observations feel a rate, so searches go there only while they gain.
    `idle` are the rates that act on no node or edge before the last observation, and `tied` are the parameters that
    act only together. `ends` has the lower and the upper one of each parameter that is not linear, by its index.
    """

    idle: Sequence[str] = ()
    tied: Sequence[str] = ()
    ends: Mapping[int, tuple[formulas.End, formulas.End]] = {}

    def __init__(self, model: Model, names: Sequence[str], outbreaks: Sequence[Observed], options: Options) -> None:
        self.names, self.options, self.evaluations = list(names), options, 0
        self._model, self._outbreaks, lively = model, outbreaks, formulas.lively(model, names)
        linear = [name for name in names if formulas.is_linear(model, name)]
        scales = {name: self._scales(alone(lively, name), name) for name in linear}
        self._units, typical, fastest = np.array([scales.get(name) or _IDLE_SCALES for name in names]).T
        is_plain = [name in linear and not formulas.partners(model, name, names) for name in names]
        typical, fastest = np.where(is_plain, 1.0, _LEEWAY) * [typical, fastest]
        given = np.array([level_of(model if own else lively, name) for name, own in zip(names, is_plain, strict=True)])
        self.lowest = np.full(len(names), options.tol / 10)
        self.highest = np.arcsinh(np.maximum(fastest, 10 * given) / self._units)
        self.plateau = np.arcsinh(np.maximum(typical, 10 * given) / self._units)
        self.start = np.arcsinh(np.maximum(given / self._units, 1 / _EVENTS_A_UNIT))
        for index, name in enumerate(names):
            if name not in linear:
                self._set_range(index, lively)
        self.idle = [name for index, name in enumerate(names) if not scales.get(name) and index not in self.ends]
        self.tied = formulas.tied(lively, [name for name in names if name not in self.idle], self._places)

    @property
    def _places(self) -> list[tuple[Network, float]]:
        return list(
            {(id(each.network), each.horizon): (each.network, each.horizon) for each in self._outbreaks}.values()
        )

    def _set_range(self, index: int, model: Model) -> None:
        """Of a parameter that is not linear, from the scales of the rates that have it. An idle one gets no ends."""
        name = self.names[index]
        own, start = formulas.formulas_with(model, name), level_of(model, name)
        table, scales = (
            formulas.RateTable(model, own, self._places),
            self._scales(model.holding(dict.fromkeys(own, 1.0)), name),
        )
        rates_at = functools.lru_cache(maxsize=4)(lambda level: table({name: level}))
        if scales is None or np.array_equal(rates_at(start), rates_at(start / 3), equal_nan=True):
            self._units[index], self.start[index] = start, np.arcsinh(1.0)
            self.lowest[index], self.highest[index] = self.start[index] + (-1e-6, 1e-6)
            return
        share, is_alone = self.options.tol / 10, not formulas.partners(model, name, self.names, in_a_factor=True)
        low, high = (formulas.end_of(rates_at, start, side, scales[1], share * scales[0], is_alone) for side in (-1, 1))
        self.ends = {**self.ends, index: (low, high)}
        self._units[index] = min(low.last / share, start) if low.edge == 0 else low.last
        self.lowest[index], self.highest[index] = self.coordinate(index, low.last), self.coordinate(index, high.last)
        self.plateau[index] = self.highest[index]
        self.start[index] = np.clip(self.coordinate(index, start), self.lowest[index], self.highest[index])

    def _scales(self, model: Model, name: str) -> tuple[float, float, float] | None:
        """The unit, and the fastest rates that typical observations, and the closest, can tell from faster ones.

        In `model`, the rates that have this part are those of its level 1.
        """
        part, own = parts_of(self._model)[name], formulas.formulas_with(self._model, name)
        exposure, typical, least = 0.0, np.inf, np.inf
        for outbreak in self._outbreaks:
            terms = generator_of(model, outbreak.network, outbreak.horizon)[0].all
            rates = np.concatenate([np.zeros(0), *(term.rates for term in terms if term.reaction.rate in own)])
            if len(rates) and len(intervals := outbreak.scoring.timeline.intervals[1:]):
                exposure += rates.sum() * intervals.sum()
                # The terms are averages over all the time, of which a piece has only a part.
                if part.piece is not None and part.rate in model.parameters:
                    lasting = time_in_force(self._model, name, outbreak.horizon)
                    rates, intervals = rates * outbreak.horizon / lasting, intervals.clip(max=lasting)
                typical = min(typical, np.median(rates) * np.median(intervals))
                least = min(least, rates.min() * intervals.min())
        return (_EVENTS_A_UNIT / exposure, _EVENTS_AT_MOST / typical, _EVENTS_AT_MOST / least) if exposure else None

    def is_at_end(self, index: int, coordinate: float, side: int) -> bool:
        if side > 0:
            return bool(coordinate >= self.highest[index] - _AT_AN_END)
        return bool(
            coordinate <= (self.lowest[index] + _AT_AN_END if index in self.ends else 1.01 * self.lowest[index])
        )

    def edge(self, index: int, side: int) -> float | None:
        """The value at which a parameter's range ends, or None if that end is open."""
        if index in self.ends:
            return self.ends[index][side > 0].edge
        return 0.0 if side < 0 else None

    def _edge_at(self, index: int, coordinate: float) -> float | None:
        return next((self.edge(index, side) for side in (-1, 1) if self.is_at_end(index, coordinate, side)), None)

    def rate(self, index: int, coordinate: float) -> float:
        edge = self._edge_at(index, coordinate)
        return float(self._units[index] * np.sinh(coordinate)) if edge is None else edge

    def is_held_back(self, index: int, point: Floats) -> bool:
        """Whether a parameter that shares a formula with this one might make up for more, but for the search's ends."""
        others = map(self.names.index, formulas.partners(self._model, self.names[index], self.names))
        return any(
            self.is_at_end(k, point[k], side) and (k not in self.ends or self.edge(k, side) is None)
            for k in others
            for side in (-1, 1)
        )

    def fault_at(self, rates: Floats) -> str | None:
        """Why some formula is no rate at these values."""
        try:
            self.scorings_at(rates)
        except OutOfRange as cause:
            return str(cause)
        return None

    def coordinate(self, index: int, rate: float) -> float:
        return float(np.arcsinh(rate / self._units[index]))

    def rates(self, point: Floats) -> dict[str, float]:
        return {name: self.rate(index, point[index]) for index, name in enumerate(self.names)}

    def refuse_priors_beyond_formulas(self, priors: Sequence[Prior]) -> None:
        """A prior is never cut short in silence. It is tried at the corners of its range."""
        corners = np.zeros((_CORNERS * bool(self.ends), len(priors)))
        corners[:, list(self.ends)] = np.random.default_rng(0).choice([-1, 1], (len(corners), len(self.ends)))
        for scores in _CORNER_SCORE * np.unique(corners, axis=0):
            rates = np.array([prior.rate(score) for prior, score in zip(priors, scores, strict=True)])
            if fault := self.fault_at(rates.clip(*self.open_ends())):
                raise InputError(f"The priors allow values that they must rule out, as a uniform one can. {fault}")

    def open_ends(self) -> Floats:
        """`[side, index]`: those of the parameters that are not linear, and otherwise 0 and inf."""
        found = np.tile([[0.0], [np.inf]], len(self.names))
        for index, ends in self.ends.items():
            found[:, index] = [
                end.last if end.edge is None else x for end, x in zip(ends, found[:, index], strict=True)
            ]
        return found

    def of_multipliers(self) -> tuple["Objective", Multipliers | None]:
        """The same likelihood, as a function of the numbers that the Gibbs step draws."""
        if (found := with_multipliers(formulas.lively(self._model, self.names), self.names)) is None:
            return self, None
        return Objective(found[0], list(found[1].formulas), self._outbreaks, self.options), found[1]

    def rates_at(self, point: Floats) -> Floats:
        """None is rounded to 0."""
        return np.asarray(self._units * np.sinh(point))

    def point_of(self, rates: Floats) -> Floats:
        return np.asarray(np.arcsinh(rates / self._units))

    def rates_for(self, moves: float) -> Floats:
        """Those that would cause so many moves of a node, if they could act throughout."""
        return np.asarray(self._units * moves * self.nodes / _EVENTS_A_UNIT)

    @property
    def nodes(self) -> int:
        return sum(each.scoring.problem.space.n for each in self._outbreaks)

    def _scorings(self, point: Floats) -> list[Scoring]:
        self.evaluations += 1
        return self.scorings_at(self.rates_at(point))

    def scorings_at(self, rates: Floats) -> list[Scoring]:
        model = with_levels(self._model, dict(zip(self.names, rates, strict=True)))
        made, scorings = {}, []
        for each in self._outbreaks:
            if (key := (id(each.network), each.horizon)) not in made:
                made[key] = generator_of(model, each.network, each.horizon)
            terms, timing = made[key]
            scorings.append(each.scoring.at(replace(each.scoring.problem, model=model, terms=terms, timing=timing)))
        return scorings

    def checked(self, point: Floats, tol: float, clock: Clock) -> Checked:
        gaps = (
            self.options.tol / 10 if index in self.ends else np.sinh(coordinate)
            for index, coordinate in enumerate(point)
            if self._edge_at(index, coordinate) is not None
        )
        at_zero = _EVENTS_A_UNIT * float(sum(gaps))
        options = replace(self.options, tol=max(tol - at_zero, tol / 2) / len(self._outbreaks))
        return Checked(point, [score(scoring, options, clock) for scoring in self._scorings(point)], at_zero)

    def allows(self, point: Floats, clock: Clock) -> bool:
        """Whether the evidence may hold at a point where some rate is exactly 0."""
        try:
            for scoring in self._scorings(point):
                refuse_impossible(scoring.problem, scoring.timeline, clock)
        except InputError:
            return False
        return True

    def fixed(self, point: Floats, like: Checked, clock: Clock) -> float:
        """At the resolutions of `like`; −inf where they cannot resolve the evidence, or a formula is no rate."""
        try:
            return sum(each.repeat(made, clock) for each, made in zip(self._scorings(point), like.scores, strict=True))
        except (DivergenceError, OutOfRange):
            return -np.inf

    def has_gradient(self, like: Checked) -> bool:
        return all(map(has_gradient, (each.scoring for each in self._outbreaks), like.scores))

    def with_gradient(self, point: Floats, free: Ints, like: Checked, clock: Clock) -> tuple[float, Floats]:
        """As `fixed`, with the gradient by the `free` coordinates. It raises where that gives −inf."""
        names, parts = (
            [self.names[index] for index in free],
            zip(self._scorings(point), like.scores, self._outbreaks, strict=True),
        )
        found = np.sum([with_gradient(own, made, each.network, names, clock) for own, made, each in parts], axis=0)
        return float(found[0]), found[1:] / np.tanh(point[free])
