"""What a fit must know of parameters that are in formulas: where they may lie, and which only act together.

A parameter is *linear* if every rate that has it is proportional to it, as both are in "p * s". The others, as in
"1 / days" or "tau * (1 - efficacy)", can make a rate negative, or fast where they are small.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpsepi.inference.fitting.parameters import level_of, parts_of, with_levels
from mpsepi.machine import Floats
from mpsepi.model.courses import changes_of, course_of, is_by_node
from mpsepi.model.diagram import Model
from mpsepi.model.formulas import Formula, factors_of, is_proportional, names_in, value_of
from mpsepi.model.network import Network
from mpsepi.model.rates import ByAttribute, Rate, at_nodes

_TRIED = (0.5, 2.0, 0.1, 10.0, 0.01, 100.0)  # For a parameter that has no value yet.
_PROBES_OF_A_FUNCTION, _STEP, _STEPS, _HALVINGS = 64, 4.0, 24, 50
_NUDGE, _SINGULAR, _PART_OF = 1e-5, 1e-6, 1e-3


def formulas_with(model: Model, name: str) -> dict[str, Formula]:
    """The rates in which a part has a say, by their text."""
    rate = parts_of(model)[name].rate
    formulas = {str(each.rate): model.formula(each.rate) for each in model.reactions}
    return {text: formula for text, formula in formulas.items() if rate in names_in(formula)}


def is_linear(model: Model, name: str) -> bool:
    return all(is_proportional(each, parts_of(model)[name].rate) for each in formulas_with(model, name).values())


def partners(model: Model, name: str, names: Sequence[str], *, in_a_factor: bool = False) -> list[str]:
    """Those of `names` that belong to another parameter, and share a formula with this part."""
    parts, formulas = parts_of(model), list(formulas_with(model, name).values())
    formulas = [factor for each in formulas for factor in factors_of(each)] if in_a_factor else formulas
    beside = {other for each in map(names_in, formulas) if parts[name].rate in each for other in each}
    return [other for other in names if parts[other].rate in beside - {parts[name].rate}]


def lively(model: Model, names: Sequence[str]) -> Model:
    """With levels at which whatever can happen at any levels does, as far as a few tries find them."""
    levels = {name: level_of(model, name) for name in names}
    curved = [name for name in names if not is_linear(model, name)]
    levels |= {name: levels[name] or 1.0 for name in names if name not in curved}
    if not curved:
        return with_levels(model, levels)

    def faults(tried: Model) -> int:
        numbers = {name: rate for name, rate in tried.parameters.items() if isinstance(rate, float)}
        known = [tried.formula(each.rate) for each in tried.reactions if set(each.names) <= numbers.keys()]
        return sum(map(tried.is_idle, tried.reactions)) + sum(not value_of(each, numbers) >= 0 for each in known)

    def tries() -> Iterator[Mapping[str, float]]:
        for turn, value in enumerate(_TRIED):
            yield {name: levels[name] or value for name in curved}
            for way in (1, -1):  # A difference needs unequal values.
                yield {name: levels[name] or _TRIED[(turn + way * k) % len(_TRIED)] for k, name in enumerate(curved)}
        for name in curved:  # An efficacy of 1 is allowed, and stops everything.
            yield {each: (levels[each] or _TRIED[0]) * (0.5 if each == name else 1) for each in curved}

    given = with_levels(model, levels | {name: levels[name] or _TRIED[0] for name in curved})
    allowed = tries() if not all(levels.values()) or any(map(given.is_idle, given.reactions)) else [{}]
    return min((with_levels(given, each) for each in allowed), key=faults)


class RateTable:
    """The values of some rates at every node and at enough times, in one array. They may be negative, or NaN."""

    def __init__(self, model: Model, formulas: Mapping[str, Formula], places: Sequence[tuple[Network, float]]) -> None:
        self._model, self._formulas = model, formulas
        self._names = list(dict.fromkeys(name for each in formulas.values() for name in names_in(each)))
        self._by_node = {name for name, rate in model.parameters.items() if is_by_node(rate)}
        self._places = [(network, horizon, self._times(horizon)) for network, horizon in places]

    def _times(self, horizon: float) -> Floats:
        rates = self._model.parameters
        begins = changes_of(self._names, rates, horizon)
        if not any(callable(rates[name]) for name in self._names):
            return begins
        return np.append(begins, horizon * (np.arange(_PROBES_OF_A_FUNCTION) * (math.sqrt(5) - 1) / 2 % 1))

    def __call__(self, levels: Mapping[str, float]) -> Floats:
        rates, found = with_levels(self._model, levels).parameters, []
        for network, horizon, times in self._places:
            values = {
                name: course_of(name, rates[name], horizon, _spreader(name, network))(times).reshape(len(times), -1)
                for name in self._names
            }
            for formula in self._formulas.values():
                shape = len(times), len(network.nodes) if self._by_node.intersection(names_in(formula)) else 1
                found.append(np.broadcast_to(value_of(formula, values), shape).ravel())
        return np.concatenate(found)


def _spreader(name: str, network: Network) -> Callable[[Rate], Floats]:
    def spread(rate: Rate) -> Floats:
        read = rate.on(network, f"The rate {name}") if isinstance(rate, ByAttribute) else rate
        return at_nodes(name, read, network.nodes)

    return spread


def tied(model: Model, names: Sequence[str], places: Sequence[tuple[Network, float]]) -> list[str]:
    """The parts that can change together so that no rate does: those in the null space of the rates' Jacobian."""
    if not any(partners(model, name, names) for name in names):
        return []
    table = RateTable(model, {k: v for name in names for k, v in formulas_with(model, name).items()}, places)
    levels = {name: level_of(model, name) * (1 - math.sqrt(2) / (30 + k)) for k, name in enumerate(names)}  # Generic.
    ends = [[table(levels | {name: levels[name] * (1 + way * _NUDGE)}) for name in names] for way in (1, -1)]
    slopes = np.nan_to_num(np.subtract(ends[0], ends[1]))
    slopes /= np.abs(slopes).max(axis=0).clip(1e-300)
    acting = slopes.any(axis=1)
    slopes = slopes[acting] / np.linalg.norm(slopes[acting], axis=1, keepdims=True)
    squares, axes = np.linalg.eigh(slopes @ slopes.T)
    weights = np.linalg.norm(axes[:, squares < _SINGULAR**2], axis=1).tolist()
    return [name for name, weight in zip(np.array(names)[acting].tolist(), weights, strict=True) if weight > _PART_OF]


@dataclass(frozen=True)
class End:
    """A search goes as far as `last`. That stands for `edge`, if the parameter's range ends just beyond it.

    Otherwise the end is open: beyond it, rates are too fast to tell apart, or no longer change.
    """

    last: float
    edge: float | None = None


def end_of(
    rates_at: Callable[[float], Floats], start: float, side: int, fastest: float, negligible: float, is_alone: bool
) -> End:
    """Of a parameter that is not linear. Unless it `is_alone`, others can move the edges, so only 0 is one."""
    first = rates_at(start)

    def is_sound(value: float) -> bool:
        return not is_alone or bool((rates_at(value) >= 0).all())

    def is_allowed(value: float) -> bool:
        return is_sound(value) and not (rates_at(value) > np.maximum(fastest, 10 * first)).any()

    def is_like(value: float, other: float) -> bool:
        return bool((np.abs(rates_at(value) - rates_at(other)) < negligible).all())

    grid = (start * _STEP ** (side * np.arange(_STEPS + 1))).tolist()
    inner = list(itertools.takewhile(is_allowed, grid))
    if len(inner) == len(grid):
        limit = 0.0 if side < 0 and np.isfinite(rates_at(0.0)).all() and is_allowed(0.0) else grid[-1]
        last = next((value for value in grid[1:] if is_like(value, limit)), grid[-1])
        return End(last, None if limit else 0.0)
    good, bad = inner[-1], grid[len(inner)]
    for _ in range(_HALVINGS):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if is_allowed(middle) else (good, middle)
    if is_sound(bad):
        return End(good)
    if (level := next((value for value in inner[1:-1] if is_like(value, good)), None)) is not None:
        return End(level)  # As when exp overflows in a logistic function.
    nearer = (good + (good / _STEP**side - good) * _STEP ** -np.arange(_STEPS)).tolist()
    last = next((value for value in nearer if is_like(value, good)), good)
    return End(last, float(f"{good:.12g}") if is_sound(float(f"{good:.12g}")) else good)
