"""A forward trial's record as the arrays of a checkpoint. Their names are frozen."""

import numpy as np

from mpsepi.runs.checkpoint import Arrays
from mpsepi.solvers.engine import Reading, Record, Tally
from mpsepi.solvers.mps.record import Place
from mpsepi.state.tree.layout import Layout
from mpsepi.state.tree.tensors import Tree

_OF_A_TALLY = ("leak", "bonds", "discarded", "saturated", "dropped")
_OF_A_PLACE = ("step", "tally", "cutoff", "least", "dropped")


def arrays_of(record: Record) -> Arrays:
    """The trial may be running on another thread, so this holds only what came before its last place."""
    place, ended = record.place, record.ended
    if record.failure or not (ended or place):
        return {"failure": np.array(record.failure)} if record.failure else {}
    arrays, count = {"ended": np.array(ended)}, len(record.readings) if ended else place.output
    states = {str(index): state for index, state in record.snapshots.kept.items() if index < count}
    for index, (reading, tally) in enumerate(record.readings[:count]):
        names = (f"{name} {index}" for name in ("marginals", "joints", "total", *_OF_A_TALLY))
        arrays |= dict(zip(names, map(np.array, (*reading, *tally)), strict=False))
    if not ended:
        states["place"] = place.state
        arrays |= {name: np.array(getattr(place, name)) for name in _OF_A_PLACE}
    for name, state in states.items():
        arrays |= {f"store {name}": state.store, f"shapes {name}": state.shapes}
    return arrays | {"count": np.array(count)}


def restore(record: Record, arrays: Arrays, layout: Layout) -> None:
    def state(name: object) -> Tree | None:
        store = arrays.get(f"store {name}")
        return None if store is None else Tree.packed(layout, store, arrays[f"shapes {name}"])

    record.failure, record.ended = str(arrays.get("failure", "")), bool(arrays.get("ended", "failure" in arrays))
    for index in range(count := int(arrays.get("count", 0))):
        reading = Reading(*(arrays[f"{name} {index}"][()] for name in ("marginals", "joints", "total")))
        record.readings.append((reading, Tally(*(arrays[f"{name} {index}"][()] for name in _OF_A_TALLY))))
        record.snapshots.append(kept := state(index), 0 if kept is None else kept.nbytes)
    if (held := state("place")) is not None:
        step, tally, cutoff, least, dropped = (arrays[name] for name in _OF_A_PLACE)
        record.place = Place(count, int(step), held, tally, float(cutoff), least, dropped)
