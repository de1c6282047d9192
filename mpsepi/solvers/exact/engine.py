"""The master equation itself, on dense vectors of up to 2^24 configurations."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsepi.generator.matrix import check_configurations
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock
from mpsepi.runs.options import Options
from mpsepi.runs.segments import Segment
from mpsepi.solvers.archive import Archive
from mpsepi.solvers.discretisation import Cost, Discretisation
from mpsepi.solvers.engine import Engine, Reading, Record, Resolution, Tally, Unresolved
from mpsepi.solvers.exact.flow import Flow
from mpsepi.solvers.exact.propagator import LARGEST_SPARSE, Propagator, squaring_seconds
from mpsepi.solvers.question import Question, Trial
from mpsepi.state.dense import DenseStorage, weigh_dense
from mpsepi.state.starts import Start
from mpsepi.state.storage import Storage

REMEDY = "Give a smaller network."
_CUT_SHORT = 1e-18  # What a series that is not summed for every entry may leave out.
UNDERFLOW = np.exp(-640.0)  # Entries this small have begun to lose digits.
_ENTRIES_AT_ONCE = 2**17


class Exact(Discretisation):
    """It has one resolution, so it needs no error control."""

    def __init__(self, question: Question, options: Options, checkpoint: Checkpoint | None = None) -> None:
        super().__init__(question, options, checkpoint)
        self.check_size()

    def check_size(self) -> None:
        check_configurations(self.problem.terms.space, REMEDY)

    @property
    def configurations(self) -> int:
        return int(self.d**self.n)

    def engine(self, at: Resolution, clock: Clock) -> "ExactEngine":
        return ExactEngine(self, at, clock)

    def cost(self, bond: float, busy: float = 1.0) -> Cost:
        """It takes no steps of its own, so the seconds are those of the whole run."""
        return self._cost(1, self.d**self.n)

    def _cost(self, blocks: int, each: int) -> Cost:
        """For so many independent blocks of `each` configurations."""
        problem, terms, size = self.problem, self.problem.terms, blocks * each
        intervals, timing = np.tile(self.stops.intervals, self.question.directions), problem.timing
        follows_functions = timing is not None and any(each.shapes[:, 1:].any() for each in timing.curves.values())
        means = (terms.own_rates.sum() + terms.coupling.sum() / 3) / blocks * intervals
        entries = each * (4 * blocks + sum(len(term.rates) / self.d ** len(term.before) for term in terms.all))
        series = (means + 10 * np.sqrt(means) + 10) * (1e-5 + 1e-9 * entries)
        if timing is None:
            return Cost(float(np.minimum(series, squaring_seconds(size) if blocks == 1 else np.inf).sum()), 64.0 * size)
        stretches = timing.changes * intervals.sum() / timing.horizon
        seconds = float(
            series.sum() + stretches * (5e-4 + 1e-8 * (each * (4 * blocks + self.n) if timing.recordings else entries))
        )
        return Cost(100 * seconds, 256.0 * size) if follows_functions else Cost(seconds, 64.0 * size)

    def work(self, steps: float, bond: int) -> float:
        """Progress is counted in the model's time."""
        return float(self.stops.intervals.sum()) * self.question.repeats

    def diagnostics(self, trial: Trial) -> dict[str, Any]:
        return {"configurations": self.configurations}


class ExactEngine(Engine[Floats]):
    """Where tails matter, every entry is right to rounding."""

    def __init__(self, exact: Exact, at: Resolution, clock: Clock) -> None:
        super().__init__(exact.problem, exact.stops, at, clock)
        self._relative, self._shape = exact.question.keeps_tails, (exact.d,) * exact.n
        self._checkpoint: Checkpoint = exact.checkpoint
        self._has_record = False
        self.propagator = functools.cache(self._propagator)

    def _propagator(self, transposed: bool) -> Propagator | Flow:
        terms, timing = self.problem.terms, self.problem.timing
        if timing is None:
            return Propagator(terms, REMEDY, self.clock, relative=self._relative, transposed=transposed)
        return Flow(terms, timing, self.clock, relative=self._relative, transposed=transposed)

    @functools.cached_property
    def _digits(self) -> Ints:
        return self.timeline.d ** np.arange(len(self._shape))[::-1]

    @property
    def floor(self) -> float:
        """The absolute error of an entry, beside its relative one."""
        series = len(self.timeline.times) + (self.problem.timing.changes if self.problem.timing else 0)
        return 0.0 if self._relative else _CUT_SHORT * series

    def start(self, initial: Start, stop: int = 0) -> Floats:
        return initial.state.to_dense().ravel()

    def start_adjoint(self) -> Floats:
        return np.ones(self._shape).ravel()

    def advance(self, vector: Floats, stop: int, *, adjoint: bool = False) -> Floats:
        if self._has_record and self._checkpoint.is_due and stop:
            self._checkpoint.write()
        return self.propagator(adjoint).apply(vector, self.timeline.intervals[stop], self.timeline.begins[stop])

    def observe(self, vector: Floats, evidence: Evidence, place: str) -> tuple[Floats, float]:
        array, sign, log_share = weigh_dense(vector.reshape(self._shape), evidence)
        if sign <= 0:
            raise Unresolved(place)
        return array.ravel(), log_share

    def read(self, forward: Floats, backward: Floats | None, stop: int) -> Storage:
        if backward is not None:
            if not (total := (forward := forward * backward).sum()) > UNDERFLOW:
                raise Unresolved("the later evidence")
            forward /= total
        return DenseStorage(forward.reshape(self._shape), self.floor)

    def read_adjoint(self, backward: Floats, stop: int) -> Storage | None:
        return DenseStorage(backward.reshape(self._shape))

    def log_chances(self, vector: Floats, stop: int, configurations: Ints) -> Floats:
        chances = vector[configurations @ self._digits]
        return np.where(chances > UNDERFLOW, np.log(np.maximum(chances, UNDERFLOW)), -np.inf)

    def ends_at_once(self, segments: Sequence[Segment]) -> dict[int, Floats]:
        """Those that go straight from one snapshot to the next in the same time, as the columns of one matrix."""
        size, alike, found = int(np.prod(self._shape)), defaultdict(list), {}
        for number, each in enumerate(segments if self.problem.timing is None and size <= LARGEST_SPARSE else ()):
            if each.start is not None and each.ends and len(each.stops) == 1:
                alike[self.timeline.intervals[each.stops[0]]].append((number, each))
        for interval, group in alike.items():
            for first in range(0, len(group), most := _ENTRIES_AT_ONCE // size):
                batch = group[first : first + most]
                vectors = np.zeros((size, len(batch)))
                vectors[np.array([each.start for _, each in batch]) @ self._digits, np.arange(len(batch))] = 1.0
                for (number, each), vector in zip(
                    batch, self.propagator(False).apply(vectors, interval, 0.0).T, strict=True
                ):
                    found[number] = self.log_chances(vector, 0, each.end_table[0])
        return found

    def rounding(self, intervals: Floats, begins: Floats) -> float:
        return sum(map(self.propagator(False).rounding, intervals, begins))

    def archive(self) -> Archive | None:
        return None if self._checkpoint.path is None else Archive(self._checkpoint, "exact posterior")

    def resume(self, record: Record) -> Floats:
        def arrays() -> dict[str, Any]:
            if not (done := len(record.readings)):
                return {}
            error = self.rounding(self.timeline.intervals[:done], self.timeline.begins)
            return {
                "marginals": [each.marginals for each, _ in record.readings],
                "error": error,
                "vector": record.snapshots[done - 1],
            }

        saved, self._has_record = self._checkpoint.saved("exact"), True
        self._checkpoint.keep("exact", arrays)
        for done, marginals in enumerate(saved["marginals"] if saved else (), 1):
            record.readings.append((Reading(marginals, np.zeros(0), 1.0), Tally()))
            record.snapshots.append(saved["vector"] if saved and done == len(saved["marginals"]) else None, 0)
        return saved["vector"] if saved else self.start(self.problem.start)
