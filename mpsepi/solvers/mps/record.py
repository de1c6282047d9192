"""A forward trial's record as the arrays of a checkpoint. Their names are part of format 1."""

from typing import Any, NamedTuple, Self

import numpy as np

from mpsepi.machine import Floats
from mpsepi.runs.checkpoint import Arrays
from mpsepi.solvers.engine import Reading, Record, Tally
from mpsepi.state.mps.working import Snapshot

_OF_A_TALLY = ("leak", "bonds", "discarded", "crowded", "dropped")


class Place(NamedTuple):
    """Before the `step`-th step of the interval that leads to `output`. `least` is the Leak's."""

    output: int
    step: int
    state: Any  # The engine's snapshot.
    tally: Floats
    cutoff: float
    least: Floats
    dropped: Floats

    @classmethod
    def of(cls, output: int, step: int, working: Any, least: Floats) -> Self:
        """From a working MPS or tree."""
        return cls(
            output, step, working.snapshot(), working.tally.copy(), working.cutoff, least, working.dropped.copy()
        )


def arrays_of(record: Record) -> Arrays:
    """The trial may be running on another thread, so this holds only what came before its last place."""
    place, ended = record.place, record.ended
    if record.failure or not (ended or place):
        return {"failure": np.array(record.failure)} if record.failure else {}
    arrays, count = {"ended": np.array(ended)}, len(record.readings) if ended else place.output
    if count:
        readings, tallies = zip(*record.readings[:count], strict=True)
        marginals, joints, totals = zip(*readings, strict=True)
        arrays |= {"marginals": np.array(marginals), "joints": np.concatenate(joints), "total": np.array(totals)}
        arrays |= dict(zip(_OF_A_TALLY, map(np.array, zip(*tallies, strict=True)), strict=True))
    states = {str(index): state for index, state in record.snapshots.kept.items() if index < count}
    if not ended:
        states["place"], arrays["dropped by bond"] = place.state, place.dropped
        arrays |= {name: np.array(getattr(place, name)) for name in ("step", "tally", "cutoff", "least")}
    for name, state in states.items():
        arrays |= {f"store {name}": state.store, f"bonds {name}": state.bonds}
    return arrays


def restore(record: Record, arrays: Arrays, like: Snapshot) -> None:
    """All joints are in one row, which the first reading gets."""

    def state(name: object) -> Snapshot | None:
        store = arrays.get(f"store {name}")
        return None if store is None else Snapshot(store, arrays[f"bonds {name}"], like.d, like.moments)

    record.failure, record.ended = str(arrays.get("failure", "")), bool(arrays.get("ended", "failure" in arrays))
    count = len(arrays.get("marginals", ()))
    arrays = {"dropped": np.full(count, np.nan), "dropped by bond": np.full(len(like.bonds) - 2, np.nan)} | arrays
    for index in range(count):
        reading = Reading(arrays["marginals"][index], arrays["joints"][: 0 if index else None], arrays["total"][index])
        record.readings.append((reading, Tally(*(arrays[name][index] for name in _OF_A_TALLY))))
        bonds = np.pad(arrays["bonds"][index], 1, constant_values=1)
        record.snapshots.append(state(index), 8 * like.d * int(bonds[:-1] @ bonds[1:]))
    if (held := state("place")) is not None:
        step, cutoff = int(arrays["step"]), float(arrays["cutoff"])
        record.place = Place(count, step, held, arrays["tally"], cutoff, arrays["least"], arrays["dropped by bond"])
