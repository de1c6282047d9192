"""The value and the error of any function of the state, from the passes that error control has compared."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.machine import Floats, free_memory
from mpsepi.runs.clock import ReplayClock
from mpsepi.solvers.control.levels import BONDS
from mpsepi.solvers.control.richardson import RICHARDSON, Estimate, share_of_change
from mpsepi.solvers.tebd.engine import TAIL_CUTOFF, TEBD, Trial
from mpsepi.state.core import Checks
from mpsepi.state.mps.algebra import MPS

LEAST_ERROR = 1e-300  # An error of 0 would claim that a value is exact.
_MARGIN = 2
_BETTER = 10  # The comparison with the bond above mostly replaces that with the bond below.


class Quantity(NamedTuple):
    value: Floats
    step_error: Floats
    truncation_error: Floats


def compare(estimate: Estimate, of_pass: Callable[[Trial], Floats]) -> Quantity:
    """As for the marginals, but entry by entry. One change can vanish by chance, so each part has two."""
    values = {id(run): of_pass(run) for run in {id(run): run for run in estimate.passes}.values()}

    def combined(coarse: Trial, fine: Trial) -> Floats:
        return np.asarray(RICHARDSON[0] * values[id(coarse)] + RICHARDSON[1] * values[id(fine)])

    value, halving = (
        combined(estimate.coarse, estimate.fine),
        abs(values[id(estimate.fine)] - values[id(estimate.coarse)]),
    )
    size, step = np.abs(value), halving / 2
    if estimate.coarser is not None:  # What extrapolation leaves is of the order of the square of what it removes.
        change = np.abs(value - combined(estimate.coarser, estimate.coarse))
        # An entry's change can vanish by chance, and the share that is left of the other entries then stands in.
        of_others = change.max(initial=0) / max(halving.max(initial=0), 1e-300)
        share = np.maximum(halving / np.maximum(size, 1e-300), max(of_others, estimate.share_left))
        unsettled = np.maximum(share_of_change(change, halving), 1 / 3)
        step = np.maximum(step * np.minimum(share, 1.0), change * unsettled)
    truncation = 3 * np.abs(value - combined(*estimate.rivals))
    if estimate.earlier:
        before = np.abs(combined(*estimate.earlier[:2]) - combined(*estimate.earlier[2:]))
        truncation = np.maximum(truncation, estimate.thinning * before)
    # The marginals' error is a share of the largest variance, which is small in an outbreak that is itself rare.
    variance = max(float((estimate.fine.marginals * (1 - estimate.fine.marginals)).max()), 1e-16)
    truncation = truncation + estimate.truncation_error * np.minimum(size / variance, 1.0)
    return Quantity(value, step + 4e-16 * size, truncation)


class Comparer:
    """Makes the checks of a run's states.

    A cutoff that suits pairs can cost an event of many nodes much more, and every pass alike. So the first such
    question repeats the coarse pass without one, and at the next bond.
    """

    def __init__(self, tebd: TEBD, estimate: Estimate) -> None:
        self._stepper, self._estimate = tebd, estimate

    @functools.cached_property
    def _uncut(self) -> Trial | None:
        coarse = self._estimate.coarse
        bond = next((bond for bond in BONDS if bond > coarse.limit.max_bond), coarse.limit.max_bond)
        limit = replace(coarse.limit, max_bond=bond, cutoff=TAIL_CUTOFF, slack=0.0)
        if self._stepper.memory(bond) > free_memory():
            return None
        try:
            return self._stepper.run(coarse.steps, limit, np.inf, ReplayClock())
        except DivergenceError:
            return None

    def checks(self, mps_of: Callable[[Trial], MPS], index: int) -> Checks:
        tebd, estimate = self._stepper, self._estimate

        def check(function: Callable[[Any], Floats], few_nodes: bool) -> tuple[Floats, Floats]:
            def of_pass(run: Trial) -> Floats:
                return function(tebd.state_of(mps_of(run), index, 0.0))

            value, step, truncation = compare(estimate, of_pass)
            if few_nodes or tebd.keeps_tails:
                return value, step + truncation + (estimate.unseen + 1e-15 if few_nodes else LEAST_ERROR)
            lost = np.inf if self._uncut is None else 3 * np.abs(of_pass(self._uncut) - of_pass(estimate.coarse))
            return value, _MARGIN * (step + truncation / _BETTER + lost) + 1e-15

        return check
