"""What a pass has read and how far it has come, in a form that a checkpoint can hold."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.runs.checkpoint import Arrays
from mpsepi.runs.replay import Replay
from mpsepi.state.mps.working import Snapshot

_STORED = ("marginals", "joints", "total", "leak", "bonds", "discarded", "crowded", "dropped")  # In format 1.


class Reading(NamedTuple):
    """At one output time. `joints` may be empty, and `dropped` is NaN if the checkpoint of a pass lacked it."""

    marginals: Floats
    joints: Floats
    total: float
    leak: float
    bonds: Ints
    discarded: float
    saturated: bool
    dropped: float


class Place(NamedTuple):
    """Before the `step`-th step of the interval that leads to `output`. `least` is the Leak's."""

    output: int
    step: int
    state: Snapshot
    tally: Floats
    cutoff: float
    least: Floats
    dropped: Floats


class Record:
    """A pass has `ended` once it has reached its last output, or has diverged for the reason `failure`."""

    def __init__(self, again: Callable[[], Iterator[Snapshot]]) -> None:
        self.readings: list[Reading] = []
        self.snapshots: Replay[Snapshot] = Replay(again)
        self.place: Place | None = None
        self.ended, self.failure = False, ""

    def columns(self, count: int | None = None) -> Arrays:
        """The first readings by field, with all joints in one row."""
        by_field = zip(_STORED, zip(*self.readings[:count], strict=True), strict=False)
        return {name: (np.concatenate if name == "joints" else np.array)(rows) for name, rows in by_field}

    def arrays(self) -> Arrays:
        """The pass may be running on another thread, so this holds only what came before its last place."""
        place, ended = self.place, self.ended
        count = len(self.readings) if ended else place.output if place else 0
        if self.failure or not (ended or place):
            return {"failure": np.array(self.failure)} if self.failure else {}
        arrays = self.columns(count) | {"ended": np.array(ended)}
        states = {str(index): state for index, state in self.snapshots.kept.items() if index < count}
        if place and not ended:
            states["place"] = place.state
            arrays |= {name: np.array(getattr(place, name)) for name in ("step", "tally", "cutoff", "least")}
            arrays["dropped by bond"] = place.dropped
        for name, state in states.items():
            arrays |= {f"store {name}": state.store, f"bonds {name}": state.bonds}
        return arrays

    def restore(self, arrays: Arrays, like: Snapshot) -> None:
        def state(name: object) -> Snapshot | None:
            store = arrays.get(f"store {name}")
            return None if store is None else Snapshot(store, arrays[f"bonds {name}"], like.d, like.moments)

        self.failure, self.ended = str(arrays.get("failure", "")), bool(arrays.get("ended", "failure" in arrays))
        count = len(arrays.get("marginals", ()))
        arrays = {"dropped": np.full(count, np.nan), "dropped by bond": np.full(len(like.bonds) - 2, np.nan)} | arrays
        for index in range(count):
            joints = arrays["joints"][: 0 if index else None]
            self.readings.append(Reading(*(joints if f == "joints" else arrays[f][index] for f in _STORED)))
            bonds = np.pad(arrays["bonds"][index], 1, constant_values=1)
            self.snapshots.append(state(index), 8 * like.d * int(bonds[:-1] @ bonds[1:]))
        if (held := state("place")) is not None:
            step, cutoff = int(arrays["step"]), float(arrays["cutoff"])
            self.place = Place(count, step, held, arrays["tally"], cutoff, arrays["least"], arrays["dropped by bond"])
