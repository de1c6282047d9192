"""What can be observed, as users write it.

    (2.0, "ann", "I")                        a known compartment
    (2.0, "ann", ["S", "R"])                 one of several
    (2.0, "ann", {"I": 0.9, "S": 0.05})      the likelihood of each compartment; 0 for those left out
    (2.0, {"ann": "I", "bo": "S"})           any of these for several nodes, such as a whole snapshot
    Test(...), PooledTest(...), Count(...)
    Event("ann", "E -> I", between=(3, 4))   a move

For `State.condition`, which concerns one time only, the time may be None.
"""

import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mpsepi.errors import InputError, as_count, as_number, as_probability, show
from mpsepi.model.reactions import parse_move

Compartments = str | Iterable[str]
_Seen = TypeVar("_Seen", "Test", "Event")


class Row(tuple[Any, ...]):
    """An observation in the form of a tuple, which remembers its place in a file."""

    origin: str | None = None


@dataclass(frozen=True)
class Observation:
    """`origin` is the place in a file, for messages."""

    time: float | None
    origin: str | None = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._keep("time", None if self.time is None else as_number(self.time, "The time of an observation"))

    def _keep(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


class _Assay(Observation):
    """The checks that both kinds of test share. Each lists the fields itself, as they follow its node or nodes."""

    def __post_init__(self: Any) -> None:
        super().__post_init__()
        if not (isinstance(self.positive, np.bool_ | numbers.Integral) and self.positive in (0, 1)):
            raise InputError(f"A test's result is positive={show(self.positive)}. Give True or False.")
        self._keep("positive", bool(self.positive))
        self._keep("sensitivity", as_probability(self.sensitivity, "A test's sensitivity"))
        self._keep("specificity", as_probability(self.specificity, "A test's specificity"))
        self._keep("compartment", _frozen(self.compartment))


@dataclass(frozen=True)
class Test(_Assay):
    """A test of one node, which detects `compartment`, or any of several.

    `sensitivity` is the chance of a positive result for a node that is there, and `specificity` the chance of a
    negative result for one that is not. Repeated tests err independently.
    """

    __test__ = False  # Users' own pytest suites would collect the class.

    node: Hashable
    positive: bool
    sensitivity: float = 1.0
    specificity: float = 1.0
    compartment: Compartments = "I"


@dataclass(frozen=True)
class PooledTest(_Assay):
    """One test of a group's mixed samples: as `Test`, for whether any of `nodes` is in `compartment`."""

    nodes: Iterable[Hashable]
    positive: bool
    sensitivity: float = 1.0
    specificity: float = 1.0
    compartment: Compartments = "I"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._keep("nodes", _group(self.nodes))


@dataclass(frozen=True)
class Count(Observation):
    """How many of `nodes`, or of everyone, are in `compartment`, or in any of several.

    `count` is a number, a `range`, or `(least, most)` with both ends included and None for an open end.
    """

    compartment: Compartments
    count: int | range | tuple[int | None, int | None]
    nodes: Iterable[Hashable] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._keep("compartment", _frozen(self.compartment))
        self._keep("nodes", None if self.nodes is None else _group(self.nodes))
        if isinstance(self.count, list | set):
            raise InputError(f"The count is {show(self.count)}. Give one number, or the tuple (least, most).")
        self.bounds()

    def bounds(self) -> tuple[int, float]:
        """The least and the most that are allowed."""
        ends: Any = self.count
        if isinstance(ends, range):
            if ends.step != 1:
                raise InputError(f"The count is {show(ends)}. Give a range without gaps.")
            ends = ends.start, ends.stop - 1
        elif not isinstance(ends, tuple):
            ends = (as_count(ends, "The count", least=0),) * 2
        if len(ends) != 2:
            raise InputError(f"The count is {show(self.count)}. Give a number, or (least, most).")
        least = 0 if ends[0] is None else as_count(ends[0], "The least count", least=0)
        return least, np.inf if ends[1] in (None, np.inf) else as_count(ends[1], "The highest count", least=least)


@dataclass(frozen=True)
class Event:
    """A node made a move such as "E -> I", at least once `between` two times or exactly `at` one. Pulses do not count.

        Event("ann", "E -> I", between=(3, 4))                     onset on day 3
        Event("bo", "S -> E", at=2.5, by="ann")                    the likelihood is then a density
        Event("cy", "E -> I", between=(0, 21), happened=False)     no symptoms

    `by` is the neighbour that brought the move about, each time if there were several. With `happened=False` it rules
    out only that neighbour. A node that starts in I has not made the move "E -> I".
    """

    node: Hashable
    move: str
    between: tuple[float, float] | None = None
    at: float | None = None
    by: Hashable = None
    happened: bool = True
    origin: str | None = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        kept: dict[str, Any] = {"move": " -> ".join(parse_move(self.move, "The move of an event"))}
        if not (isinstance(self.happened, np.bool_ | numbers.Integral) and self.happened in (0, 1)):
            raise InputError(f"An event has happened={show(self.happened)}. Give True or False.")
        if (self.between is None) == (self.at is None):
            raise InputError("An event needs either between=(first, last) or at=time. Give one of them.")
        if self.at is None:
            kept["between"] = _window(self.between)
        elif self.happened:
            kept["at"] = as_number(self.at, "The time of an event", positive=True)
        else:
            raise InputError("That a move was not made at one exact time says nothing. Give between=(first, last).")
        if self.by is not None and self.by == self.node:
            raise InputError(f"The event has node {show(self.node)} as its own cause. Name a neighbour, or nobody.")
        for name, value in (kept | {"happened": bool(self.happened)}).items():
            object.__setattr__(self, name, value)

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time, which are equal for an exact one."""
        return self.between or (self.at or 0.0,) * 2

    def __repr__(self) -> str:
        given = {"between": self.between, "at": self.at, "by": self.by, "happened": None if self.happened else False}
        listed = ", ".join(f"{name}={value!r}" for name, value in given.items() if value is not None)
        return f"Event({self.node!r}, {self.move!r}, {listed})"


def again(checked: _Seen, **changes: Any) -> _Seen:
    """As `dataclasses.replace`, without checking again what a reader has checked for an earlier row."""
    other = object.__new__(type(checked))
    object.__setattr__(other, "__dict__", checked.__dict__ | changes)
    return other


def _window(given: Any) -> tuple[float, float]:
    if isinstance(given, str | set) or not isinstance(given, Iterable) or len(ends := list(given)) != 2:
        raise InputError(f"An event has between={show(given)}. Give two times, as in between=(3, 4).")
    first, last = (as_number(each, "A time of an event") for each in ends)
    if first >= last:
        raise InputError(
            f"An event is between {first:g} and {last:g}. Give the earlier time first, or one time as at=."
        )
    return first, last


def _frozen(names: Any) -> Any:
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else names


def _group(nodes: Any) -> tuple[Hashable, ...]:
    if isinstance(nodes, str) or not isinstance(nodes, Iterable) or not (group := tuple(nodes)):
        raise InputError(f"The group of nodes is {show(nodes)}. Give a list of one node or more.")
    return group
