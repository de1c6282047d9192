"""The value and the error of any function of the state, from the trials that error control has compared."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.machine import Floats, free_memory
from mpsepi.runs.clock import ReplayClock
from mpsepi.solvers.control.levels import BONDS
from mpsepi.solvers.control.richardson import Estimate, share_unresolved
from mpsepi.solvers.discretisation import Discretisation
from mpsepi.solvers.engine import TAIL_CUTOFF, Resolution
from mpsepi.solvers.question import Trial
from mpsepi.state.base import State

LEAST_ERROR = 1e-300  # An error of 0 would claim that a value is exact.
_MARGIN = 2.5
_SHARE_OF_TOL, _SHARE_OF_VALUE = 0.2, 3e-3
_BETTER = 10  # The comparison with the bond above mostly replaces that with the bond below.


class Quantity(NamedTuple):
    value: Floats
    step_error: Floats
    truncation_error: Floats
    change: Floats  # From the bond dimension below.


def compare(estimate: Estimate, of_trial: Callable[[Trial], Floats]) -> Quantity:
    """As for the marginals, but entry by entry. One change can vanish by chance, so each part has two."""
    rule, values = estimate.rule, {trial: of_trial(trial) for trial in dict.fromkeys(estimate.trials)}

    def combined(coarse: Trial, fine: Trial) -> Floats:
        return np.asarray(rule.weights[0] * values[coarse] + rule.weights[1] * values[fine])

    value, halving = combined(estimate.coarse, estimate.fine), abs(values[estimate.fine] - values[estimate.coarse])
    size, step = np.abs(value), halving * rule.share_of_halving
    if estimate.coarser is not None:  # What extrapolation leaves is of the order of the square of what it removes.
        change = np.abs(value - combined(estimate.coarser, estimate.coarse))
        # An entry's change can vanish by chance, and the share that is left of the other entries then stands in.
        of_others = change.max(initial=0) / max(halving.max(initial=0), 1e-300)
        share = np.maximum(halving / np.maximum(size, 1e-300), max(of_others, estimate.share_left))
        unsettled = np.maximum(rule.share_of_change(change, halving), 1 / 3)
        step = np.maximum(step * np.minimum(share, 1.0), change * unsettled)
    from_rival = np.abs(value - combined(*estimate.rivals))
    truncation = 3 * share_unresolved(estimate.fine, estimate.rival) * from_rival
    if estimate.before:
        before = np.abs(combined(*estimate.before.own) - combined(*estimate.before.rivals))
        truncation = np.maximum(truncation, estimate.thinning * before)
    # The marginals' error is a share of the largest variance, which is small in an outbreak that is itself rare.
    variance = max(float((estimate.fine.compared * (1 - estimate.fine.compared)).max()), 1e-16)
    truncation = truncation + estimate.truncation_error * np.minimum(size / variance, 1.0)
    return Quantity(value, step + 4e-16 * size, truncation, from_rival)


class Comparer:
    """Gives a run's states their checks.

    A cutoff that suits pairs can cost an event of many nodes much more, and every trial alike. So the first such
    question repeats the coarse trial without one, and at the next bond dimension.
    """

    def __init__(self, discretisation: Discretisation, estimate: Estimate) -> None:
        self._discretisation, self._estimate = discretisation, estimate

    @functools.cached_property
    def _uncut(self) -> Trial | None:
        coarse = self._estimate.coarse
        bond = next((bond for bond in BONDS if bond > coarse.limit.max_bond), coarse.limit.max_bond)
        limit = replace(coarse.limit, max_bond=bond, cutoff=TAIL_CUTOFF, slack=0.0)
        if self._discretisation.cost(bond).memory > free_memory():
            return None
        try:
            return self._discretisation.run(Resolution(coarse.at.steps, limit), ReplayClock())
        except DivergenceError:
            return None

    def check(
        self, output: int, smoothed: bool, function: Callable[[Any], Floats], few_nodes: bool
    ) -> tuple[Floats, Floats]:
        discretisation, estimate = self._discretisation, self._estimate

        def of_trial(trial: Trial) -> Floats:
            return function(State(discretisation.problem.space, discretisation.storage(trial, output, smoothed)))

        value, step, truncation, change = compare(estimate, of_trial)
        if few_nodes:  # An entry can be off by a share of the run's error, however small it is and its changes are.
            floor = estimate.rule.share_of_run * min(estimate.error, _SHARE_OF_TOL * discretisation.options.tol)
            return value, step + truncation + max(estimate.unseen, floor) + 1e-15
        if discretisation.question.keeps_tails:
            return value, step + truncation + LEAST_ERROR
        uncut = self._uncut if discretisation.truncates else estimate.coarse
        lost = np.inf if uncut is None else 3 * np.abs(of_trial(uncut) - of_trial(estimate.coarse))
        # For a small entry, what is discarded says little, and three bonds can agree by chance.
        least = np.maximum(change / _BETTER, _SHARE_OF_VALUE * estimate.fine.worst.saturated * np.abs(value))
        least = np.minimum(least, estimate.error)
        return value, np.maximum(_MARGIN * (step + truncation / _BETTER + lost), least) + 1e-15
