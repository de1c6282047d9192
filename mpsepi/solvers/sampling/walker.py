"""The memory that the compiled sampler works in, and the calls to it."""

from collections.abc import Callable

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.runs.clock import Clock
from mpsepi.solvers.sampling.chain import Chain
from mpsepi.solvers.sampling.channels import no_open_groups
from mpsepi.solvers.sampling.kernel import FIRST_ROW, IS_OPEN, LOGGED, PATH, PLACES, Outputs, Walk, simulate
from mpsepi.solvers.sampling.starts import Starts, given_starts

PROPOSALS_A_CALL = 2_000_000  # About a tenth of a second.
_LOGGED_A_CALL = 2**16


class Walker:
    """It follows one path after another, and keeps the configurations of `rows` at a time. `out` describes the rest."""

    def __init__(
        self,
        chain: Chain,
        starts: Starts,
        times: Floats,
        rows: int,
        begin: float = 0.0,
        active: Ints | None = None,
        logs: bool = False,
    ) -> None:
        n, d, kinds, state = len(starts.usual), len(chain.kinds), chain.kinds.max() + 1, starts.usual.copy()
        if active is not None:
            starts = starts._replace(busy=np.union1d(starts.busy, np.flatnonzero(active[starts.usual])))
        self.chain, self.starts, self.place = chain, starts, np.zeros(PLACES, dtype=np.int64)
        touched, made = (np.empty(n, dtype=np.int32), np.zeros(n, dtype=np.int8)), np.zeros((n, kinds), dtype=np.int64)
        due = np.full(2 * (n if len(chain.timed.table) else 1), np.inf)
        self._walk = Walk(self.place, np.zeros(1), state, *touched, made, no_open_groups(chain.channels, n), due)
        room = logs * (_LOGGED_A_CALL + 2 + n * int(np.diff(chain.epochs.firsts).max()))
        self.out = Outputs(
            float(begin),
            np.array(times, dtype=float),
            np.zeros(len(chain.parents), dtype=np.int64) if active is None else active.astype(np.int64),
            np.zeros((len(times), n, kinds, 2), dtype=np.int64),
            np.zeros((len(times), n, d), dtype=np.int64),
            np.empty((len(times), rows, n), dtype=np.int16),
            np.full(0 if active is None else rows, np.inf),
            np.empty((room, 5), dtype=np.int32),
            np.empty(room),
            _LOGGED_A_CALL,
        )

    @property
    def finished(self) -> int:
        return int(self.place[PATH])

    @property
    def is_within_a_path(self) -> bool:
        return bool(self.place[IS_OPEN])

    def call(self, paths: int, random: np.random.Generator) -> None:
        """Toward `paths` finished ones."""
        simulate(self.chain, self.starts, self._walk, self.out, paths, PROPOSALS_A_CALL, random)

    def restart(self, given: Ints | None) -> None:
        """Number the paths from 0 again."""
        self.place[PATH] = self.place[FIRST_ROW] = 0
        if given is not None:
            self.starts = given_starts(given)

    def take_rows(self) -> tuple[Ints, Floats]:
        """The configurations and the times of extinction since they were last taken. Use them before the next call."""
        count, self.place[FIRST_ROW] = self.finished - self.place[FIRST_ROW], self.finished
        ends, self.out.ends[:] = self.out.ends[:count].copy(), np.inf
        return self.out.rows[:, :count], ends

    def take_log(self) -> tuple[Ints, Floats]:
        count, self.place[LOGGED] = self.place[LOGGED], 0
        return self.out.log[:count].copy(), self.out.log_times[:count].copy()


def load(chain: Chain, n: int) -> None:
    """Call the kernel with nothing to do, so that it is compiled."""
    Walker(chain, given_starts(np.zeros((0, n), dtype=np.int16)), np.ones(1), 0).call(0, np.random.default_rng(0))


def advanced(
    chain: Chain,
    rows: Ints,
    span: tuple[float, float],
    random: np.random.Generator,
    clock: Clock,
    read: Callable[[Ints, Floats], None] | None = None,
) -> Ints:
    """Configurations at the end of `span`, from those at its beginning. `read` is given the log, a part at a time."""
    walker = Walker(chain, given_starts(rows), np.array(span[1:]), len(rows), span[0], logs=read is not None)
    while walker.finished < len(rows):
        clock.check()
        walker.call(len(rows), random)
        if read is not None:
            read(*walker.take_log())
    return walker.out.rows[0]
