"""The question of a move's expected numbers: a forward run or a posterior, with outputs at the panels' points too."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from mpsepi.errors import InputError
from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, Ints
from mpsepi.model.moves import Balance
from mpsepi.runs.clock import OutOfTime
from mpsepi.solvers.control.outcome import Outcome
from mpsepi.solvers.driver import apart
from mpsepi.solvers.engine import Engine
from mpsepi.solvers.question import Engines, Question, Trial
from mpsepi.solvers.transitions.quadrature import Panel
from mpsepi.state.observables.fluxes import fluxes

_AS_JOINT = 4.0  # Joints count half, and a sum over time converges less regularly than a probability.


@dataclass(frozen=True)
class Integrals:
    """A trial's `counts[time, node]`, and by how much the Gauss rule differs from Kronrod's, `[panel, node]`."""

    counts: Floats
    misses: Floats

    def forget(self) -> None:
        """It holds no snapshots."""


class Counting(Question):
    """`inner` is on stages, of which s belongs to the compartment `parents[s]`. Its outputs are `output_times`.

    A trial compares the logarithm of 1 + each count among its joints, so `tol` bounds a count's error over 1 + itself.
    """

    def __init__(self, inner: Question, times: Floats, panels: list[Panel], balance: Balance, parents: Ints) -> None:
        super().__init__(inner.problem, inner.timeline)
        self.has_evidence, self.directions, self.repeats = inner.has_evidence, inner.directions, inner.repeats
        self._inner, self._times, self._panels, self._balance, self._parents = inner, times, panels, balance, parents

    @staticmethod
    def output_times(times: Floats, panels: list[Panel]) -> Floats:
        return np.unique(np.concatenate([[0.0], times, *(panel.times for panel in panels)]))

    def trial(self, engine: Engine[Any], again: Engines) -> Trial:
        if not (trial := self._inner.trial(engine, again)).whole:
            raise OutOfTime
        marginals, n = trial.compared[:, 0] if self.has_evidence else trial.compared, self.problem.space.n
        sums = np.zeros((len(self._panels) + 1, 2, n))
        for number, panel in self._as_replayed(list(enumerate(self._panels, 1))):
            sums[number] = self._integrals(panel, engine, trial, marginals)
        ended = np.searchsorted([panel.end for panel in self._panels], self._times, side="right")
        inside = marginals[:, :, np.isin(self._parents, self._balance.side)].sum(axis=2)
        rise = inside[self.problem.times.searchsorted(self._times)] - inside[0]
        counts = self._balance.sign * rise + sums[:, 0].cumsum(axis=0)[ended]
        joints = np.append(_AS_JOINT * np.sign(counts) * np.log1p(np.abs(counts)), trial.joints)
        return replace(trial, joints=joints, result=Integrals(counts, sums[1:, 0] - sums[1:, 1]))

    def _as_replayed(self, items: list[Any]) -> list[Any]:
        """In the order in which snapshots that memory could not keep are made again."""
        return items[::-1] if self.has_evidence else items

    def _signs(self, term: Term) -> list[int]:
        """With which the move at each of its ends counts."""
        moves = zip(self._parents[list(term.before)].tolist(), self._parents[list(term.after)].tolist(), strict=True)
        return [self._balance.others.get(move, 0) for move in moves]

    def _integrals(self, panel: Panel, engine: Engine[Any], trial: Trial, marginals: Floats) -> Floats:
        """`[Kronrod or Gauss, node]`."""
        n, terms = self.problem.space.n, [term for term in panel.epoch.with_contacts.all if any(self._signs(term))]
        outputs, sums = self.problem.times.searchsorted(panel.times).tolist(), np.zeros((2, n))
        if not terms:
            return sums
        rows = [self._fluxes(terms, engine, trial, marginals, output) for output in self._as_replayed(outputs)]
        for term, table in zip(terms, zip(*self._as_replayed(rows), strict=True), strict=True):
            for total, numbers in zip(sums, term.rates * (panel.weights(term) @ np.array(table)), strict=True):
                for nodes, sign in zip(term.nodes.T, self._signs(term), strict=True):
                    total += sign * np.bincount(nodes, numbers, n)
        return sums

    def _fluxes(
        self, terms: list[Term], engine: Engine[Any], trial: Trial, marginals: Floats, output: int
    ) -> list[Floats]:
        engine.clock.check()
        stop = int(self.timeline.outputs[output])
        if stop >= self.timeline.last_seen and all(len(term.before) == 1 for term in terms):
            return [marginals[output, term.nodes[:, 0], term.before[0]] for term in terms]
        return fluxes(terms, *apart(engine, self._inner.pair(trial, output), stop))

    def answer(self, outcome: Outcome) -> Outcome:
        return outcome

    def rough(self, reason: str | None, diagnostics: dict[str, Any] | None = None) -> NoReturn:
        raise InputError(f"The transitions could not be counted, as no trial finished. {reason}")
