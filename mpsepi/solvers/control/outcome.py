"""The trials that an answer is made of. A result keeps them, as the source of its states."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpsepi.accuracy import Accuracy
from mpsepi.machine import Floats
from mpsepi.solvers.control.quantities import Comparer
from mpsepi.solvers.discretisation import Discretisation
from mpsepi.solvers.question import Trial
from mpsepi.state.base import State


@dataclass(frozen=True)
class Outcome:
    """The answer is the weighted sum of `trials`, of which the finest is last. `reason` and `rows` are a Solution's."""

    discretisation: Discretisation
    trials: Sequence[tuple[float, Trial]]
    accuracy: Accuracy
    comparer: Comparer | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    reason: str | None = None
    rows: dict[tuple[float, str], Any] = field(default_factory=dict)

    @property
    def compared(self) -> Floats:
        return np.asarray(sum(weight * trial.compared for weight, trial in self.trials))

    @property
    def log_likelihood(self) -> float:
        return sum(weight * trial.log_likelihood for weight, trial in self.trials)

    @property
    def fields(self) -> dict[str, Any]:
        """Those of a Solution that are the same for every question."""
        diagnostics = self.discretisation.diagnostics(self.trials[-1][1]) | self.diagnostics
        accuracy = self.accuracy.of_probabilities()
        return {
            "accuracy": accuracy,
            "states": self.state,
            "diagnostics": diagnostics,
            "reason": self.reason,
            "rows": self.rows,
        }

    def state(self, output: int, smoothed: bool = True) -> State:
        discretisation, accuracy, checks = self.discretisation, self.accuracy.of_probabilities(), None
        problem, storage = (
            discretisation.problem,
            discretisation.combined(self.trials, output, smoothed, accuracy.stated()),
        )
        if self.comparer is not None:
            at_start = not (discretisation.question.has_evidence or problem.times[output])
            checks = self._check_start if at_start else functools.partial(self.comparer.check, output, smoothed)
        return State(problem.space, storage, accuracy, checks)

    def _check_start(self, function: Callable[[Any], Floats], few_nodes: bool) -> tuple[Floats, Floats]:
        """The start is taken as exact, and has none of an engine's rounding."""
        value = function(self.discretisation.problem.lumped_start)
        return value, np.zeros_like(value)
