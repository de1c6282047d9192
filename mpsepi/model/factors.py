"""Observations as numbers: each multiplies the probability of a configuration by its likelihood."""

import functools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mpsepi.errors import InputError, as_number, show
from mpsepi.machine import Floats, Ints
from mpsepi.model.evidence import Count, Event, Observation, PooledTest, Test
from mpsepi.model.labels import Space

_FLOOR = 1e-300  # Keeps what is possible from underflowing into the impossible. No solver resolves it.
_FORMS = 'Give (time, node, compartment), as in (2.0, "ann", "I"), or a Test, PooledTest, Count or Event.'


@dataclass(frozen=True)
class Group:
    """The likelihood is `weights[k]` if k of `nodes` are in a compartment that `mask` gives as 1."""

    nodes: tuple[int, ...]
    mask: tuple[float, ...]
    weights: tuple[float, ...]


@dataclass(frozen=True)
class ObservedMove:
    """An `Event` in numbers. Its `move` is between compartments, also where there are stages."""

    node: int
    move: tuple[int, int]
    begin: float
    end: float
    by: int | None
    happened: bool

    def bars(self, causes: Any) -> Any:
        """For each cause, whether such a move in the window is ruled out."""
        if self.by is None:
            return np.full(np.shape(causes), not self.happened)
        return (causes == self.by) != self.happened


@dataclass(frozen=True, slots=True)
class Factor:
    """One node's likelihood by compartment, or a group's. It comes from `given`, at `number` in its list.

    A `move` ends at its time, and is evidence besides. Only a method that follows whole paths takes that.
    """

    time: float | None
    likelihood: tuple[int, tuple[float, ...]] | Group
    given: Any = field(compare=False)
    number: int | None = field(compare=False)
    move: ObservedMove | None = None

    @property
    def name(self) -> str:
        """Opens a message."""
        return _name(self.given, self.number)


@dataclass(frozen=True)
class Evidence:
    """All that is seen at one time: exp(log_scale) · Π weights[k, x_nodes[k]] · Π groups. No weight is above 1."""

    nodes: Ints
    weights: Floats
    groups: tuple[Group, ...] = ()
    log_scale: float = 0.0

    def __bool__(self) -> bool:
        return bool(len(self.nodes) or self.groups)

    @property
    def key(self) -> Hashable:
        """Equal for evidence that differs only in its scale."""
        return self.nodes.tobytes(), self.weights.tobytes(), self.groups

    def at(self, configurations: Ints) -> Floats:
        """The logarithm of the weights' product for each row, without `log_scale`."""
        logs, seen = np.zeros(len(configurations)), _columns(configurations, self.nodes)
        for compartment, ruled_out, own in self._by_compartment:
            there = seen == compartment
            logs += 0.0 if own is None else there @ own
            logs[(there & ruled_out).any(axis=1)] = -np.inf
        for nodes, mask, by_count in self._of_groups:
            logs += by_count[marked(configurations, nodes, mask).sum(axis=1)]
        return logs

    @functools.cached_property
    def _by_compartment(self) -> list[tuple[int, Any, Floats | None]]:
        """Where a weight is below 1: at which nodes it is 0, and the logarithms of the others unless all are 0."""
        logs = np.log(np.where(self.weights > 0, self.weights, 1.0)).T
        below = np.flatnonzero((self.weights < 1).any(axis=0)).tolist()
        return [(k, self.weights[:, k] == 0, logs[k].copy() if logs[k].any() else None) for k in below]

    @functools.cached_property
    def _of_groups(self) -> list[tuple[Ints, Floats, Floats]]:
        with np.errstate(divide="ignore"):
            return [(np.array(each.nodes), np.array(each.mask), np.log(each.weights)) for each in self.groups]


def _columns(configurations: Ints, nodes: Ints) -> Ints:
    return configurations if np.array_equal(nodes, np.arange(configurations.shape[1])) else configurations[:, nodes]


def marked(configurations: Ints, nodes: Ints, mask: Floats) -> Any:
    """For each row, whether each of `nodes` is in a compartment where `mask` is 1."""
    chosen = _columns(configurations, nodes)
    inside = (chosen == each for each in np.flatnonzero(mask).tolist())
    return functools.reduce(np.logical_or, inside, np.zeros(chosen.shape, dtype=bool))


def combined(factors: Iterable[Factor], d: int) -> Evidence:
    """Weights that are all 0 stay so, and leave the scale alone."""
    by_node: dict[int, tuple[float, ...]] = {}
    groups, log_scale = [], 0.0

    def scaled(weights: tuple[float, ...]) -> tuple[float, ...]:
        nonlocal log_scale
        if (top := max(weights)) in (0, 1):
            return weights
        log_scale += math.log(top)
        return tuple(weight and max(weight / top, _FLOOR) for weight in weights)

    for factor in factors:
        if isinstance(group := factor.likelihood, Group):
            groups.append(Group(group.nodes, group.mask, scaled(group.weights)))
            continue
        node, weights = group[0], scaled(group[1])
        if node in by_node:
            weights = scaled(tuple(a and b and max(a * b, _FLOOR) for a, b in zip(by_node[node], weights, strict=True)))
        by_node[node] = weights
    nodes = sorted(by_node)
    table = np.array([by_node[node] for node in nodes], dtype=float).reshape(-1, d)
    return Evidence(np.array(nodes, dtype=np.int64), table, tuple(groups), log_scale)


def is_one_observation(given: Any) -> bool:
    if isinstance(given, tuple | list) and len(given):
        return not isinstance(given[0], tuple | list | Observation | Event | Mapping)
    return isinstance(given, Observation | Event)


def resolve(observations: Any, space: Space, *, timed: bool = True) -> list[Factor]:
    """The factors in the order given. Without `timed`, times may be missing, as in an event `{3: "I"}`."""
    reader = _Reader(space)
    if not timed and hasattr(observations, "items") and not isinstance(observations, pd.DataFrame):
        return [Factor(None, reader.of_node(x, y, "The event"), {x: y}, None) for x, y in observations.items()]
    factors = []
    for number, given in enumerate(as_list(observations)):
        try:
            if isinstance(given, Event):
                seen = reader.of_event(given, timed)
                factors.append(Factor(seen.end, (seen.node, (1.0,) * space.d), given, number, seen))
                continue
            time, parts = reader.read(given)
            if timed and time is None:
                raise InputError("it has no time. Give it one.")
        except InputError as problem:
            raise InputError(f"{_name(given, number)}: {str(problem).removeprefix(': ')}") from None
        if isinstance(given, tuple | list) and len(given) == 2:
            factors += [
                Factor(time, part, (given[0], *entry), number)
                for part, entry in zip(parts, given[1].items(), strict=True)
            ]
        else:
            factors += [Factor(time, part, given, number) for part in parts]
    return factors


def on_stages(factors: Iterable[Factor], parents: Ints) -> list[Factor]:
    """What is seen of a compartment holds for each of its stages."""

    def spread(values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(values[parent] for parent in parents)

    def likelihood(seen: Any) -> Any:
        return replace(seen, mask=spread(seen.mask)) if isinstance(seen, Group) else (seen[0], spread(seen[1]))

    return [replace(factor, likelihood=likelihood(factor.likelihood)) for factor in factors]


def as_list(observations: Any) -> Sequence[Any]:
    if isinstance(observations, pd.DataFrame):
        if observations.shape[1] != 3:
            raise InputError(
                f"The table of observations has the columns {show(list(observations.columns))}. Give three, for time, "
                "node and compartment; or save it as CSV and use read_observations."
            )
        named = [str(column).strip().lower() for column in observations.columns]
        places = {place: named.index(name) for place, name in enumerate(("time", "node")) if name in named}
        if len(places) < 2 and any(place != column for place, column in places.items()):
            raise InputError(f'The table of observations has the columns {show(named)}. Call two "time" and "node".')
        if len(places) == 2:
            observations = observations.iloc[:, [*places.values(), 3 - sum(places.values())]]
        return list(observations.itertuples(index=False, name=None))
    if isinstance(observations, Mapping) and any(isinstance(each, list) for each in observations.values()):
        raise InputError(
            f"The observations are a dict with the keys {show(list(observations))}, as for several outbreaks, which "
            f"only fit takes. Give the list of one. {_FORMS}"
        )
    if isinstance(observations, str | Mapping) or not isinstance(observations, Iterable | Observation | Event):
        raise InputError(
            f"The observations are {show(observations)}, not a list. {_FORMS} For a file, use read_observations."
        )
    return [observations] if is_one_observation(observations) else list(observations)  # type: ignore[arg-type]


def _name(given: Any, number: int | None) -> str:
    if number is None:
        return f"The event {show(given)}"
    return getattr(given, "origin", None) or f"Observation {number + 1}, {show(given, 140)}"


class _Reader:
    def __init__(self, space: Space) -> None:
        self._space = space
        self._known = {name: self._mask(name, "") for name in space.compartments}

    @functools.cached_property
    def _by_text(self) -> dict[str, Hashable]:
        return {str(label): label for label in self._space.nodes.labels}

    def read(self, given: Any) -> tuple[float | None, list[Any]]:
        if isinstance(given, Observation):
            return given.time, list(self._of_group(given))
        shaped = isinstance(given, tuple | list) and (
            len(given) == 3 or (len(given) == 2 and hasattr(given[1], "items"))
        )
        if not shaped:
            raise InputError(f"this is no observation. {_FORMS}")
        time = None if given[0] is None else as_number(given[0], "its time")
        if len(given) == 2:
            return time, [self.of_node(label, result, "") for label, result in given[1].items()]
        return time, [self.of_node(self._label(given[1], given), given[2], "")]

    def of_event(self, given: Event, timed: bool) -> ObservedMove:
        if not timed:
            raise InputError("a State is of one time, and knows no moves. Give the event to infer.")
        node, by = (self._label(label, given) for label in (given.node, given.by))
        before, after = (self._space.compartment(name, "") for name in given.move.split(" -> "))
        cause = None if given.by is None else self._space.nodes.number(by, "")
        return ObservedMove(self._space.nodes.number(node, ""), (before, after), *given.span, cause, given.happened)

    def of_node(self, label: Hashable, result: Any, place: str) -> tuple[int, tuple[float, ...]]:
        node = self._space.nodes.number(label, place)
        if isinstance(result, str) and result in self._known:
            return node, self._known[result]
        place = place and f"{place} at node {show(label)}"
        if not hasattr(result, "items"):
            return node, self._mask(result, place)
        weights = [0.0] * self._space.d
        for name, value in result.items():
            weights[self._space.compartment(name, place)] = as_number(value, f"The likelihood of {name}")
        return node, tuple(weights)

    def _label(self, label: Any, given: Any) -> Hashable:
        """A file cannot say whether its 7 is the network's 7 or its "7"."""
        from_file = getattr(given, "origin", None) and label not in self._space.nodes
        return self._by_text.get(str(label), label) if from_file else label

    def _mask(self, names: Any, place: str) -> tuple[float, ...]:
        chosen = self._space.chosen(names, place)
        return tuple(float(column in chosen) for column in range(self._space.d))

    def _of_group(self, given: Observation) -> Iterator[Any]:
        assert isinstance(given, Test | PooledTest | Count)
        labels = [given.node] if isinstance(given, Test) else given.nodes
        nodes = range(self._space.n) if labels is None else self._distinct(labels, given)
        mask = self._mask(given.compartment, "")
        if isinstance(given, Count):
            least, most = given.bounds()
            weights = [float(least <= count <= most) for count in range(len(nodes) + 1)]
        elif given.positive:
            weights = [1 - given.specificity] + [given.sensitivity] * len(nodes)
        else:
            weights = [given.specificity] + [1 - given.sensitivity] * len(nodes)
        if len(nodes) > 1 and any(weights[1:]) and any(weights[:-1]):
            yield Group(tuple(sorted(nodes)), mask, tuple(weights))
            return
        # One node, or "none of them", or "all of them": a product over the nodes, of which one carries the scale.
        for node in nodes:
            ends = (weights[0], weights[-1]) if node == nodes[0] else (float(weights[0] > 0), float(weights[-1] > 0))
            yield node, tuple(ends[int(inside)] for inside in mask)

    def _distinct(self, labels: Iterable[Hashable], given: Observation) -> Sequence[int]:
        nodes = self._space.nodes.indices([self._label(label, given) for label in labels], "")
        if (counts := np.bincount(nodes)).max() > 1:
            raise InputError(f"it lists node {show(self._space.nodes.labels[counts.argmax()])} twice. List it once.")
        return list(nodes.tolist())
