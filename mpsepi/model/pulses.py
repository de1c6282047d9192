"""Moves that are imposed at set times, such as vaccination or isolation."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mpsepi.errors import InputError, as_number, as_probability, show
from mpsepi.machine import Floats
from mpsepi.model.labels import Nodes
from mpsepi.model.reactions import parse_move


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Pulse:
    """At a time, or at each of several, nodes in one compartment move to another, each on its own with a probability.

        Pulse(10, "S -> R", 0.6)                    everyone who is susceptible, with 0.6
        Pulse([7, 14], "I -> Q", nodes=[3, 5])      these two, for certain, if they are infected

    `probability` may map nodes to their own; the others then stay. What is reported or observed at a pulse's time
    comes after it.
    """

    times: tuple[float, ...]
    before: str
    after: str
    probability: float | Mapping[Hashable, float]

    def __init__(
        self,
        time: float | Iterable[float],
        move: str,
        probability: float | Mapping[Hashable, float] = 1.0,
        nodes: Iterable[Hashable] | None = None,
    ) -> None:
        several = isinstance(time, Iterable) and not isinstance(time, str) and getattr(time, "shape", None) != ()
        given: Any = time if several else [time]
        times = tuple(sorted({as_number(each, "The time of a pulse") for each in given}))
        if not times:
            raise InputError(f"The pulse {show(move)} has no time. Give one or more.")
        values = times, *parse_move(move, "The pulse"), _chances(probability, nodes, f"the pulse {show(move)}")
        for field, value in zip(fields(self), values, strict=True):
            object.__setattr__(self, field.name, value)

    @property
    def name(self) -> str:
        """Opens a message."""
        return f'The pulse "{self.before} -> {self.after}" at time {self.times[0]:g}'

    def chances(self, nodes: Nodes) -> Floats:
        if not isinstance(self.probability, Mapping):
            return np.full(len(nodes), self.probability)
        chances = np.zeros(len(nodes))
        chances[nodes.indices(self.probability, self.name)] = list(self.probability.values())
        return chances

    def __repr__(self) -> str:
        when = self.times[0] if len(self.times) == 1 else list(self.times)
        return f"Pulse({show(when)}, '{self.before} -> {self.after}', {show(self.probability)})"


def _chances(probability: Any, nodes: Any, place: str) -> float | dict[Hashable, float]:
    if hasattr(probability, "items"):
        if nodes is not None:
            raise InputError(f"The probabilities of {place} name its nodes already. Leave out nodes.")
        return {x: as_probability(p, f"The probability of {place} at node {show(x)}") for x, p in probability.items()}
    if isinstance(probability, list | tuple | set | range):
        raise InputError(f"The probability of {place} is {show(probability)}. For a list of nodes, write nodes=.")
    chance = as_probability(probability, f"The probability of {place}")
    if nodes is None:
        return chance
    listed = list(nodes) if isinstance(nodes, Iterable) and not isinstance(nodes, str) else [nodes]
    if not all(isinstance(node, Hashable) for node in listed):
        raise InputError(f"The nodes of {place} are {show(listed)}. Give a list of labels.")
    if any(isinstance(node, bool | np.bool_) for node in listed):  # True would pass for node 1.
        raise InputError(f"The nodes of {place} are a mask. List the nodes themselves.")
    return dict.fromkeys(listed, chance)
