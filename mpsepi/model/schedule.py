"""What a rate or a network can be besides one value: a value for each stretch of time, or for each layer."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from mpsepi.errors import InputError, as_number, show, worded
from mpsepi.machine import Floats, Ints
from mpsepi.model.reactions import is_name

SAME_TIME = 1e-13  # Relative. A time of 0.1 + 0.2 is meant to be 0.3.
MOST_CHANGES = 10_000_000


class Schedule:
    """A rate or a network that changes at set times. Each value holds from its time until the next.

        Schedule({0: 0.3, 10: 0.1})                                   a rate that falls at time 10
        Schedule({0: weekday, 5: weekend}, until=7, repeat=True)      two networks, week after week

    The last value holds for ever, unless the schedule ends at `until`. Later times are then an error, or with `repeat`
    it begins again.
    """

    def __init__(self, values: Mapping[float, Any], *, until: float | None = None, repeat: bool = False) -> None:
        if not hasattr(values, "items") or not len(values):
            raise InputError(
                f"The schedule is {show(values)}. Map times to values, as in {{0: 0.3, 10: 0.1}}; for a list of "
                "values that last equally long, use Schedule.every."
            )
        timed = [(as_number(time, "A time in the schedule"), value) for time, value in values.items()]
        self.times, self.values = zip(*sorted(timed, key=lambda entry: entry[0]), strict=True)
        self.until, self.repeat = None if until is None else as_number(until, "until"), bool(repeat)
        if self.times[0]:
            raise InputError(f"The schedule begins at time {self.times[0]:g}. Give it a value for time 0.")
        if len(twice := np.flatnonzero(np.diff(self.times) == 0)):
            raise InputError(f"The schedule has two values for time {self.times[twice[0]]:g}. Give one.")
        if self.until is not None and self.until <= self.times[-1]:
            raise InputError(f"until is {self.until:g}, and the last value begins at {self.times[-1]:g}. Raise until.")
        if self.repeat and self.until is None:
            raise InputError("A schedule that repeats needs the time at which it begins again. Give until.")

    @classmethod
    def every(cls, duration: float, values: Iterable[Any], *, repeat: bool = False) -> "Schedule":
        """Values that each last for `duration`, such as daily snapshots of a network. It ends with the last."""
        duration = as_number(duration, "duration", positive=True)
        if not isinstance(values, Iterable) or isinstance(values, str | Mapping) or hasattr(values, "nodes"):
            raise InputError(f"The values are {show(values)}. Give a list, with one for each stretch of time.")
        timed = {number * duration: value for number, value in enumerate(values)}
        return cls(timed, until=len(timed) * duration, repeat=repeat)

    def map(self, function: Callable[[Any, float], Any]) -> "Schedule":
        """With `function(value, time)` for each value. One that occurs several times is converted once."""
        made: dict[int, Any] = {}
        for time, value in zip(self.times, self.values, strict=True):
            if id(value) not in made:
                made[id(value)] = function(value, time)
        values = {time: made[id(value)] for time, value in zip(self.times, self.values, strict=True)}
        return Schedule(values, until=self.until, repeat=self.repeat)

    def changes(self, horizon: float, what: str) -> tuple[Floats, Ints]:
        """The times before `horizon` at which a value begins, from 0, and each value's first place in `values`."""
        remedy = worded("give it repeat=True", keys="give it repeat = true")
        offsets = rounds(self.until or math.inf, self.repeat, horizon, len(self.times), what, remedy)
        times, first = (offsets[:, None] + self.times).ravel(), dict[int, int]()
        places = np.tile([first.setdefault(id(value), k) for k, value in enumerate(self.values)], len(offsets))
        used = (times < horizon * (1 - SAME_TIME)) | (times == 0)
        return times[used], places[used]

    def __repr__(self) -> str:
        ending = "" if self.until is None else f", until={self.until:g}" + ", repeat=True" * self.repeat
        return f"Schedule({show(dict(zip(self.times, self.values, strict=True)), 200)}{ending})"


def rounds(length: float, repeats: bool, horizon: float, changes: int, what: str, to_repeat: str) -> Floats:
    """When each round of a recording begins, until `horizon`. A round has so many `changes`."""
    if horizon <= length * (1 + SAME_TIME):
        return np.zeros(1)
    if not repeats:
        raise InputError(
            f"{what} ends at time {length:.12g}, and time {horizon:.12g} is past that. Ask for an earlier time, or "
            f"{to_repeat}."
        )
    if (count := horizon / length) * changes > MOST_CHANGES:
        raise InputError(
            f"{what} would repeat {count:.3g} times by time {horizon:g}, with over {MOST_CHANGES:,} changes. Ask for "
            "an earlier time, or check the unit of time."
        )
    return np.arange(math.ceil(count), dtype=float) * length


class Layers:
    """Networks by name, or the rate on each of them.

        network = Layers(home=households, work=offices)
        model = SIR(tau=Layers(home=0.5, work=0.1), gamma=0.2)

    A rate `tau` that is given by layer becomes the rates `tau_home` and `tau_work`.
    """

    def __init__(self, layers: Mapping[str, Any] | None = None, /, **named: Any) -> None:
        if layers is not None and not isinstance(layers, Mapping):
            raise InputError(f"The layers are {show(layers)}. Name each, as in Layers(home=..., work=...).")
        self.by_name: dict[str, Any] = {**(layers or {}), **named}
        if not self.by_name:
            raise InputError("There are no layers. Name some, as in Layers(home=..., work=...).")
        for name in self.by_name:
            if not is_name(name):
                raise InputError(f"The layer {show(name)} needs another name: a letter, then letters, digits or _.")

    def __repr__(self) -> str:
        return f"Layers({', '.join(f'{name}={show(value)}' for name, value in self.by_name.items())})"
