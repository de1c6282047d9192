"""The course of each rate over time: a curve that all nodes share, times what is left of its formula.

In "season * p * age", with a function of time for `season` and a mapping from nodes for `age`, the curve is that of
`season`, and what is left is its peak · p · age. A rate that is one name has one factor.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mpsepi.errors import InputError, show
from mpsepi.machine import Floats
from mpsepi.model import curves
from mpsepi.model.diagram import Model
from mpsepi.model.formulas import Formula, Operation, checked_value, factors_of, names_in, value_of
from mpsepi.model.rates import Rate, varies
from mpsepi.model.schedule import SAME_TIME, Schedule

_PROBES_OF_SIGN = 64


def at_peaks(model: Model, horizon: float) -> tuple[Model, dict[str, curves.Curve]]:
    """The curves by their rates' text, and the model with each held at its peak. That has no function of time left."""
    rates, found, held = model.parameters, {}, {}
    used = dict.fromkeys(each.rate for each in model.reactions if isinstance(each.rate, str))
    for text in (each for each in rates | used if each in used):
        formula = model.formula(text)
        shared, rest = _split(text, formula, rates)
        if isinstance(formula, str) and callable(rate := rates[formula]):
            sign, found[text] = 1.0, curves.follow(rate, horizon, text)
        elif shared:
            sign, found[text] = _curve(text, Operation("*", shared), rates, horizon)
        else:
            continue
        held[text] = Operation("*", (sign * found[text].peak, *rest))
    return model.holding(held), found


def is_by_node(rate: Rate) -> bool:
    if isinstance(rate, Schedule):
        return any(map(is_by_node, rate.values))
    return not (isinstance(rate, float) or callable(rate))


def _split(text: str, formula: Formula, rates: Mapping[str, Rate]) -> tuple[tuple[Formula, ...], tuple[Formula, ...]]:
    """The factors of the curve, and the rest. Beside a function, schedules stay out of the curve where they can."""

    def having(factor: Formula, test: Callable[[Rate], bool]) -> list[str]:
        return [name for name in names_in(factor) if test(rates[name])]

    factors, changes = list(factors_of(formula)), callable if having(formula, callable) else varies
    for factor in factors:
        if (functions := having(factor, callable)) and (by_node := having(factor, is_by_node)):
            raise InputError(
                f"In the rate {show(text)}, {functions[0]} is a function of time and {by_node[0]} differs between "
                "nodes. Such parameters can only be in different factors of a product. Write a sum as several "
                f"reactions, or give {functions[0]} as a Schedule."
            )
    shared = tuple(each for each in factors if having(each, changes) and not having(each, is_by_node))
    return shared, tuple(each for each in factors if each not in shared)


def _curve(text: str, formula: Formula, rates: Mapping[str, Rate], horizon: float) -> tuple[float, curves.Curve]:
    """And its sign: in "-s * log(1 - p)", both the curve's factor and the rest are negative."""
    courses = {name: course_of(name, rates[name], horizon) for name in names_in(formula)}
    begins, is_smooth = changes_of(names_in(formula), rates, horizon), any(callable(rates[name]) for name in courses)
    probes = np.linspace(0, horizon, _PROBES_OF_SIGN) if is_smooth else begins
    probed = value_of(formula, {name: course(probes) for name, course in courses.items()})
    sign = -1.0 if (probed < 0).any() and not (probed > 0).any() else 1.0

    def at(times: Floats) -> Floats:
        values = {name: course(times) for name, course in courses.items()}
        return checked_value(text, Operation("*", (sign, formula)), values, lambda k: f"at time {times[k]:.6g}")

    if is_smooth:
        return sign, curves.follow_values(at, horizon, show(text), begins[1:])
    return sign, curves.Curve.of_steps(np.append(begins, horizon), at(begins))


def changes_of(names: Sequence[str], rates: Mapping[str, Rate], horizon: float) -> Floats:
    """Time 0, and those at which any of these has a new piece."""
    schedules = {name: rate for name in names if isinstance(rate := rates[name], Schedule)}
    begins = (rate.changes(horizon, f"The schedule of the rate {name}")[0] for name, rate in schedules.items())
    return borders_of(np.concatenate([[0.0], *begins]))


def borders_of(times: Floats) -> Floats:
    """In order, and once where they differ only by rounding."""
    times = np.unique(times)
    return times[np.diff(times, prepend=-1) > SAME_TIME * times]


def course_of(name: str, rate: Rate, horizon: float, spread: Callable[[Rate], Floats] = np.asarray) -> curves.Course:
    """From times to `[time, ...]`. `spread` makes an array of one value."""
    if callable(rate):
        return curves.Sampled(rate, name)
    steps = rate if isinstance(rate, Schedule) else Schedule({0: rate})
    begins, places = steps.changes(horizon, f"The schedule of the rate {name}")
    used, places = np.unique(places, return_inverse=True)
    values = np.array(np.broadcast_arrays(*(spread(steps.values[place]) for place in used)))
    begins = begins * (1 - SAME_TIME)
    return lambda times: values[places[begins.searchsorted(times, side="right") - 1]]
