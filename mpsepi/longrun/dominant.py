"""Error control for a dominant eigenvector.

Two searches by DMRG raise the bond dimension together, from opposite starts and under different metrics. A state with
two phases, such as "endemic" and "died out", can look settled in either one, and their disagreement often shows it.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from mpsepi.errors import DivergenceError, duration, named
from mpsepi.longrun.dmrg import DMRG, LeftDMRG
from mpsepi.machine import Floats, free_memory
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.solvers.control.levels import BONDS, bonds_up_to
from mpsepi.state.mps.algebra import MPS
from mpsepi.state.mps.truncation import Metric
from mpsepi.system.resources import too_little_memory

_METRICS = (Metric(0.8, 0.3), Metric(0.5, 0.3))
_FALLBACK = Metric(0.3, 0.03)  # For a search that has diverged twice, as on a large tree.
_MOST_SWEEPS = 12  # There and back, at one bond.
_ROUNDING = 1e-12
_HOPELESS_BOND = 112


@dataclass(frozen=True)
class Found:
    """One search's answer at one bond. `readings` are the numbers that `tol` must hold for."""

    vectors: list[MPS]
    readings: Floats
    unsettled: float = 0.0  # What further sweeps at this bond may still change.
    magnified: float = 1.0  # How much larger the true error may be than any change.
    flaw: float = 0.0  # What the readings show of their own error, even where no change does.


@dataclass(frozen=True)
class Dominant:
    """`others` are the answers that `best` has been compared with. Without any, `error` is inf."""

    best: Found
    others: list[Found] = field(default_factory=list)
    reason: str | None = None

    def spread(self, function: Callable[[Found], Floats]) -> Floats:
        """The error of anything read from `best`."""
        value = function(self.best)
        if not self.others:
            return np.full(np.shape(value), np.inf)
        return np.asarray(2 * self.best.magnified * sum(np.abs(function(other) - value) for other in self.others))

    @property
    def error(self) -> float:
        return float(self.spread(lambda found: found.readings).max()) + self.best.unsettled + self.best.flaw


@dataclass(frozen=True)
class Question:
    """`read` turns eigenvalues and eigenvectors into readings: the right one's, and if `two_sided` the left one's.

    `gives_way` says whether one search's answer, or None, may be dropped for the other's. That is never so if it
    could be the true phase. `near_absorbing` gives the factor and the term by which a hidden phase may raise the error.
    """

    mpo: Sequence[Floats]
    stochastic: bool
    starts: tuple[MPS, MPS]
    read: Callable[[list[float], list[MPS]], Floats]
    gives_way: Callable[[Found | None, Found], bool]
    near_absorbing: Callable[[MPS], tuple[float, float]] = lambda _: (1.0, 0.0)
    two_sided: bool = False
    flaw: Callable[[Floats], float] = lambda _: 0.0


class _Search:
    """`found` holds the answer at each bond dimension, or None where it diverged."""

    def __init__(self, question: Question, start: MPS, metric: Metric) -> None:
        self._question, self._metric = question, metric
        self._starts: Sequence[MPS] = [start]
        self._solvers: list[DMRG | LeftDMRG] = []
        self.found: list[Found | None] = []

    def restart(self, starts: Sequence[MPS]) -> None:
        """From the other search's answer, after which only the metric differs."""
        self._starts, self._solvers = starts, []
        self.found.pop()

    def refine(self, bond: int, tol: float, clock: Clock) -> None:
        """A leap may be to a false eigenvalue. The search then diverges, and is repeated without."""
        for leaps in (False,) if self._question.stochastic else (True, False):
            try:
                with np.errstate(all="ignore"):
                    self._solvers = self._solvers or self._begun()
                    cast(DMRG, self._solvers[0]).leaps = leaps
                    return self.found.append(self._settled(bond, tol, clock))
            except DivergenceError:
                self._solvers = []
        self.found.append(None)
        if self.found[-2:] == [None, None] and bond > BONDS[2]:
            self._metric = _FALLBACK
        return None

    def _begun(self) -> list[DMRG | LeftDMRG]:
        question, (first, *others) = self._question, self._starts
        right = DMRG(question.mpo, first, question.stochastic, self._metric)
        if not question.two_sided:
            return [right]
        return [right, LeftDMRG(question.mpo, right, others[0] if others else None, self._metric)]

    def _settled(self, bond: int, tol: float, clock: Clock) -> Found:
        question, changes, readings = self._question, list[float](), np.zeros(1)
        for sweep in range(_MOST_SWEEPS):
            clock.begin(f"bond {bond}, sweep {sweep + 1}", 2.0 * len(self._starts[0]) * len(self._solvers))
            for solver in self._solvers:
                solver.there_and_back(bond, clock)
            vectors: list[MPS] = [solver.mps() for solver in self._solvers]
            try:
                readings, before = question.read([solver.value for solver in self._solvers], vectors), readings
            except DivergenceError:
                if not question.two_sided or sweep >= _MOST_SWEEPS // 2:
                    raise
                changes = []  # The left vector can only follow once the right one has come near.
                continue
            changes.append(float(np.abs(readings - before).max()) if changes else np.inf)
            unsettled = _still_to_come(changes)
            last = next((found for found in reversed(self.found) if found is not None), None)
            moved = 0.0 if last is None else float(np.abs(readings - last.readings).max())
            magnified, hidden = question.near_absorbing(vectors[0])
            if unsettled < max(tol / magnified, moved) / 10:
                break
        if not np.isfinite(readings).all() or unsettled > 1:
            raise DivergenceError("the sweeps do not settle")
        return Found(
            vectors, readings, magnified * (unsettled + _ROUNDING) + hidden, magnified, question.flaw(readings)
        )


def _still_to_come(changes: list[float]) -> float:
    """The rest of a geometric series, whose ratio takes three sweeps to show."""
    if len(changes) < 3:
        return np.inf if len(changes) < 2 else 10 * changes[-1]
    ratio = min(changes[-1] / max(changes[-2], _ROUNDING), 0.95)
    return changes[-1] * max(1.0, ratio / (1 - ratio))


def find_dominant(question: Question, tol: float, max_bond: int | None, clock: Clock) -> Dominant | None:
    """None if no search has an answer."""
    searches = [_Search(question, *each) for each in zip(question.starts, _METRICS, strict=True)]
    bonds = sorted(set(bonds_up_to(max_bond, BONDS[1:])))  # A bond compared with itself would always agree.
    result, reason, errors = None, None, []
    widest, d = max(len(tensor) for tensor in question.mpo), question.starts[0][0].shape[1]
    with contextlib.suppress(OutOfTime), clock.enforced():
        for bond in bonds:
            if 16.0 * bond**2 * (1 + question.two_sided) * (len(question.mpo) + 30) * (widest + 3 * d) > free_memory():
                reason = f"{too_little_memory(f'A bond of {bond}')} Raise {named('tol')}."
                break
            for search in searches:
                search.refine(bond, tol, clock)
            for own, other in (searches, searches[::-1]):
                if (found := other.found[-1]) is not None and question.gives_way(own.found[-1], found):
                    own.restart(found.vectors)
                    own.refine(bond, tol, clock)
            latest = _compared(searches)
            result = latest if latest and (result is None or latest.others or not result.others) else result
            if result is not None and result.error <= tol:
                return result
            errors.append(np.inf if result is None else result.error)
            beyond = result is not None and result.best.magnified * _ROUNDING > tol and len(errors) > 1
            if beyond or (max_bond is None and bond >= _HOPELESS_BOND and not errors[-1] < min(errors[:-3]) / 2):
                reason = (
                    "Larger bonds have stopped helping. The state may have two phases that turn into each other too "
                    f"rarely to resolve. Raise {named('tol')}, or give a {named('max_bond')} to go on; or use "
                    "quasi_stationary."
                )
                break
        else:
            change = named("max_bond", "tol") if max_bond else named("tol")
            reason = f"A bond of {bonds[-1]} is too small for this problem. Raise {change}."
    reason = reason or f"The time limit of {duration(clock.limit)} has passed. Raise {named('time_limit', 'tol')}."
    return result and replace(result, reason=reason)


def _compared(searches: list[_Search]) -> Dominant | None:
    """Each search's answer is held against its own last one and the other's. The closer of the two wins."""
    candidates = []
    for own, other in (searches, searches[::-1]):
        if (best := own.found[-1]) is not None:
            others = [each for each in (*own.found[-2:-1], other.found[-1]) if each is not None]
            candidates.append(Dominant(best, others if len(others) == 2 else []))
    return min(candidates, key=lambda each: each.error, default=None)
