"""The numbers of a model that can be fitted, by name.

    tau                a number; or a mapping from nodes, which is fitted by its mean and keeps its proportions
    tau[10]            the piece of a Schedule that begins at time 10
    gamma[child]       a value of by_attribute
    tau[10][child]     a value within a piece
    tau_home[10]       the same on a layer, which the model has already made a rate of its own

Each such part has one number, its level. Without formulas, every rate of the generator is proportional to exactly one
level. A shorter name, such as tau, stands for all the parts under it.
"""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsepi.errors import InputError, show, suggestion
from mpsepi.model.diagram import Model, checked_model
from mpsepi.model.rates import ByAttribute, Rate
from mpsepi.model.schedule import Schedule

_MOST_LISTED = 12


@dataclass(frozen=True)
class Part:
    """Of the model's `rate`: a `piece` of its schedule, by number, and an attribute's value, spelt as in `kind`.

    `names` end with its own, and begin with those that stand for more. `level` is None if it cannot be fitted.
    """

    rate: str
    names: tuple[str, ...]
    level: float | None = None
    piece: int | None = None
    kind: tuple[Hashable, ...] = ()


def parts_of(model: Model) -> dict[str, Part]:
    rates = model.parameters
    layers = {name: each.layer for each in model.reactions for name in each.names if name.endswith(f"_{each.layer}")}
    parts: dict[str, Part] = {}
    for name, rate in rates.items():
        whole = name.removesuffix(f"_{layers[name]}") if name in layers else name
        names = (name,) if whole in rates else (whole, name)
        parts |= {part.names[-1]: part for part in _split(rate, Part(name, names))}
    return parts


def _split(rate: Rate, part: Part) -> Iterator[Part]:
    if isinstance(rate, Schedule):
        for piece, names in enumerate(_names(part, rate.times, [f"{time:.12g}" for time in rate.times])):
            yield from _split(rate.values[piece], replace(part, names=names, piece=piece))
    elif isinstance(rate, ByAttribute) and rate.values:
        kinds = _spellings(rate.values)
        for (kind, spelt), names in zip(kinds.items(), _names(part, kinds, list(map(str, kinds))), strict=True):
            yield replace(part, names=names, level=rate.values[kind], kind=spelt)
    elif isinstance(rate, Mapping):
        yield replace(part, level=_mean(rate))
    else:
        yield replace(part, level=rate) if isinstance(rate, float) else part


def _spellings(values: Mapping[Hashable, float]) -> dict[Hashable, tuple[Hashable, ...]]:
    """A flag or a scenario gives one rate to both "1" and 1, as a table may have either. They are one part."""
    twins = {
        text: value
        for text in values
        if isinstance(text, str) and (value := _spelt(text)) is not None and values.get(value) == values[text]
    }
    kept = (kind for kind in values if kind not in twins.values())
    return {kind: (kind, twins[kind]) if kind in twins else (kind,) for kind in kept}


def _spelt(text: str) -> Hashable:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text.replace(",", "."))
    return {"true": True, "false": False}.get(text.lower())


def _names(part: Part, keys: Iterable[Any], labels: list[str]) -> list[tuple[str, ...]]:
    distinct = labels if len(set(labels)) == len(labels) else map(repr, keys)
    return [(*part.names, f"{part.names[-1]}[{label}]") for label in distinct]


def _mean(by_node: Mapping[Hashable, float]) -> float:
    return float(np.mean(list(by_node.values()))) if by_node else 0.0


def level_of(model: Model, name: str) -> float:
    level = parts_of(model)[name].level
    assert level is not None
    return level


def with_levels(model: Model, levels: Mapping[str, float]) -> Model:
    parts, rates = parts_of(model), model.parameters
    pieces: dict[str, list[Rate]] = {}
    for name, level in levels.items():
        rate = rates[(part := parts[name]).rate]
        values = pieces.setdefault(part.rate, list(rate.values) if isinstance(rate, Schedule) else [rate])
        values[part.piece or 0] = _at_level(values[part.piece or 0], part, float(level))
    return model.with_rates(**{name: _joined(rates[name], values) for name, values in pieces.items()})


def _at_level(value: Rate, part: Part, level: float) -> Rate:
    if isinstance(value, ByAttribute):
        return replace(value, values={**(value.values or {}), **dict.fromkeys(part.kind, level)})
    if isinstance(value, Mapping) and part.level:
        return {node: own * level / part.level for node, own in value.items()}
    return level


def _joined(like: Rate, values: list[Rate]) -> Rate:
    if not isinstance(like, Schedule):
        return values[0]
    return Schedule(dict(zip(like.times, values, strict=True)), until=like.until, repeat=like.repeat)


def alone(model: Model, name: str) -> Model:
    """With this part at the level 1 and the rest of its rate at 0. The terms of that rate are then the part's own."""
    part = (parts := parts_of(model))[name]
    if isinstance(rate := model.parameters[part.rate], Schedule):
        kept = [value if piece == part.piece else 0.0 for piece, value in enumerate(rate.values)]
        model = model.with_rates(**{part.rate: _joined(rate, kept)})
    others = (other for other, each in parts.items() if (each.rate, each.piece) == (part.rate, part.piece))
    return with_levels(model, dict.fromkeys(others, 0.0) | {name: 1.0})


def time_in_force(model: Model, name: str, horizon: float) -> float:
    """How long the part holds before `horizon`."""
    part = parts_of(model)[name]
    if not isinstance(rate := model.parameters[part.rate], Schedule):
        return horizon
    marked = Schedule({time: piece for piece, time in enumerate(rate.times)}, until=rate.until, repeat=rate.repeat)
    begins, pieces = marked.changes(horizon, f"The schedule of the rate {part.rate}")
    return float(np.diff(begins, append=horizon) @ (pieces == part.piece))


def named_parts(model: Model, name: object, what: str) -> list[str]:
    """The parts that a name stands for. `what` opens the message, as in "One of the parameters"."""
    parts = parts_of(model)
    found = {own: part for own, part in parts.items() if isinstance(name, str) and name in part.names}
    if not found:
        known = list(dict.fromkeys(each for part in parts.values() for each in part.names))
        listed = ", ".join(map(show, known[:_MOST_LISTED])) + ", ..." * (len(known) > _MOST_LISTED)
        raise InputError(f"{what} is {show(name)}. Choose one of {listed}.{suggestion(name, known)}")
    if fixed := [own for own, part in found.items() if part.level is None]:
        raise InputError(
            f"The rate {fixed[0]} cannot be fitted, as it is a function of time or is read from the nodes. Give it as "
            "a Schedule, as by_attribute with values, or as a mapping from nodes, which keeps its proportions."
        )
    return list(found)


def check_has_rates(model: Model) -> None:
    if not checked_model(model).parameters:
        raise InputError('The model has no named rates to fit. Name some, as in "I -> R : gamma".')


def checked_names(model: Model, given: Any) -> list[str]:
    """Of the parts to fit. By default the whole rates that are above 0, or if there are none, all such parts."""
    check_has_rates(model)
    if given is None:
        positive = {name: part for name, part in parts_of(model).items() if part.level}
        given = [name for name, part in positive.items() if name == part.rate] or list(positive)
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not names or isinstance(given, Mapping):
        raise InputError(f"parameters is {show(given)}. List some of {', '.join(model.parameters)}.")
    return list(dict.fromkeys(own for name in names for own in named_parts(model, name, "One of the parameters")))
