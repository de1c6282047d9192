"""An MPS with its environments, which TDVP sweeps to the right and back."""

import functools
from collections.abc import Callable

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.machine import Floats
from mpsepi.solvers.tdvp.operator import Operator, Site
from mpsepi.solvers.tdvp.update import Settings, next_environment, update
from mpsepi.state.mps.working import Snapshot

_EDGE, _NO_TENSOR = np.zeros((1, 1, 1)), np.zeros((0, 0, 0))
_BOND_A_CHECK = 64  # From here on, the clock is read at every site.


class Sweeps:
    """The centre comes first in `tensors`, and the others follow in the order in which the next sweep meets them.

    `environments[k]` is of all that lies beyond tensor k. They depend on nothing but the tensors and the operator, so
    that a run goes on from a snapshot to the same last digit. `room` is for so many numbers in single precision.
    """

    def __init__(self, state: Snapshot, contrasts: Floats, check: Callable[[], None], room: int = 0) -> None:
        first, *others = state.tensors()
        self._tensors = [first.transpose(1, 0, 2).copy(), *(each.transpose(1, 2, 0).copy() for each in others)]
        self._contrasts, self._check, self._rightward = contrasts, check, True
        self._room = np.empty(room, dtype=np.float32)
        self._environments: list[Floats] = []
        self._operator: Operator | None = None

    def snapshot(self) -> Snapshot:
        """After a sweep each way."""
        first, *others = self._tensors
        return Snapshot.of([first.transpose(1, 0, 2), *(each.transpose(2, 0, 1) for each in others)], True)

    def sweep(self, operator: Operator, settings: Settings, tally: Floats) -> Floats:
        """Returns the squared length of what each bond left out, from left to right."""
        sites, back = (operator.rightward, operator.leftward)[:: 1 if self._rightward else -1]
        if operator is not self._operator:
            self._operator, self._environments = operator, self._environments_along(back)
        (centre, *following), kets, environments, rests = self._tensors, list[Floats](), [_EDGE], []
        stride = max(1, _BOND_A_CHECK // settings.max_bond) ** 2
        plain, aheads = settings._replace(horizon=0.0), self._environments[::-1]
        self._environments = []  # Each is freed as the sweep passes it.
        for site, tensor, (whole, room) in zip(
            sites, [*following, _NO_TENSOR], _limits(len(sites), len(centre), settings.max_bond), strict=True
        ):
            if not len(kets) % stride:
                self._check()
            own = settings if room and centre.shape[2] < whole else plain
            ket, environment, centre, rest = update(
                centre, tensor, environments[-1], aheads.pop(), *site, self._contrasts, self._room, own, tally
            )
            if not rest >= 0:
                raise DivergenceError("the probabilities left the range from 0 to 1")
            kets.append(ket)
            environments.append(environment)
            rests.append(rest)
        self._tensors, self._environments = [centre.transpose(0, 2, 1).copy(), *kets[-2::-1]], environments[-2::-1]
        self._rightward = not self._rightward
        return np.array(rests[-2::-1] if self._rightward else rests[:-1])

    def _environments_along(self, back: list[Site]) -> list[Floats]:
        environments = [_EDGE]
        for ket, site in zip(self._tensors[:0:-1], back, strict=False):
            self._check()
            environments.append(next_environment(ket, environments[-1], *site[:-1], self._contrasts, self._room))
        return environments[::-1]


@functools.lru_cache(8)
def _limits(n: int, d: int, max_bond: int) -> list[tuple[int, bool]]:
    """After each site: the bond that holds the side ahead whole, and whether to expand the side behind.

    Where the one is small enough to be held whole and the other is not, expanding could only push something out.
    """
    sizes = [d ** min(sites, 40) for sites in range(n + 1)]
    return [
        (ahead, ahead > max_bond or behind <= max_bond) for behind, ahead in zip(sizes[1:], sizes[-2::-1], strict=True)
    ]
