"""The solution of a whole network from those of its independent parts."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsepi.accuracy import Accuracy
from mpsepi.errors import show
from mpsepi.model.labels import Space
from mpsepi.runs.clock import Clock
from mpsepi.runs.run import Solution, States
from mpsepi.runs.transitions import Counter, Transitions
from mpsepi.solvers.exact.blocks import BlockProblem
from mpsepi.solvers.fallback import diagnostics_without_trials
from mpsepi.solvers.question import Question
from mpsepi.state.base import State
from mpsepi.state.product import Partition, product_state

# How the parts' diagnostics combine. Any other is that of the leading part.
_COMBINED: dict[str, Any] = {
    **dict.fromkeys(("discarded_weight", "leaked_probability", "passes", "diverged_passes", "configurations"), np.sum),
    **dict.fromkeys(("dropped_probability", "max_bond", "step_error", "truncation_error"), np.max),
    "total_probability": np.prod,
}


@dataclass(frozen=True)
class Part:
    """One component or a batch of them, with its answer."""

    question: Question
    answer: Any
    method: str
    exact: bool

    @property
    def accuracy(self) -> Accuracy:
        """With advice that says where."""
        accuracy: Accuracy = self.answer.accuracy
        return replace(accuracy, advice=accuracy.advice and f"{place_of(self.question)}: {accuracy.advice}")


@dataclass(frozen=True)
class Parts:
    """`method` is the name under which the whole is reported."""

    partition: Partition
    parts: Sequence[Part | None]  # None for one that the question does not need.
    method: str
    as_mps: bool  # Whether it is to have the diagnostics of an MPS.

    @property
    def solved(self) -> list[Part]:
        return [part for part in self.parts if part is not None]


def place_of(question: Question) -> str:
    return f"In the part of the network with node {show(question.problem.space.nodes.labels[0])}"


def worst_of(accuracies: Sequence[Accuracy]) -> Accuracy:
    """With the advice of the worst."""
    ranked = sorted(accuracies, key=lambda each: -math.inf if each.error is None else -each.error)
    return Accuracy.of_sum(ranked, ranked[0].error or 0.0)


def joined_solution(question: Question, parts: Parts) -> Solution:
    """It has the times that all parts have reached."""
    answers: list[Solution] = [part.answer for part in parts.solved]
    partition, reached = parts.partition, min(len(each.marginals) for each in answers)
    accuracy, spread = worst_of([part.accuracy for part in parts.solved]), None
    if any(each.standard_error is not None for each in answers):
        tables = [0 * each.marginals if each.standard_error is None else each.standard_error for each in answers]
        spread = partition.gathered([table[:reached] for table in tables], 1)
    counters = [each.transitions for each in answers if each.transitions is not None]
    diagnostics = _diagnostics(parts, reached)
    return Solution(
        partition.gathered([each.marginals[:reached] for each in answers], 1),
        accuracy,
        joined_states(question.problem.space, partition, [each.states for each in answers], accuracy),
        diagnostics,
        spread,
        next(filter(None, (each.reason for each in answers)), None),
        states_kept=all(each.states_kept for each in answers),
        state_bytes=None if "bonds" in diagnostics else sum(map(_state_bytes, answers)),
        transitions=functools.partial(_transitions, partition, counters, reached)
        if len(counters) == len(answers)
        else None,
    )


def _state_bytes(answer: Solution) -> float:
    """Roughly."""
    if answer.state_bytes is not None:
        return answer.state_bytes
    bond, (_, n, d) = 2 * answer.diagnostics.get("max_bond", 1), answer.marginals.shape
    return float(8 * answer.diagnostics.get("configurations", n * d * bond**2))


def joined_states(
    space: Space, partition: Partition, parts: Sequence[States | None], accuracy: Accuracy
) -> States | None:
    present = [each for each in parts if each is not None]
    return functools.partial(_state, space, partition, present, accuracy) if len(present) == len(parts) else None


def _state(space: Space, partition: Partition, parts: Sequence[States], accuracy: Accuracy, output: int) -> State:
    return product_state(space, partition, [states(output) for states in parts], accuracy)


def _transitions(
    partition: Partition, counters: Sequence[Counter], reached: int, before: int, after: int, clock: Clock
) -> Transitions:
    found = [counter(before, after, clock) for counter in counters]
    weakest = Accuracy.of_sum([Accuracy(each.kind, None, each.advice) for each in found], 0.0)
    values = partition.gathered([each.values[:reached] for each in found], 1)
    errors = partition.gathered([each.errors[:reached] for each in found], 1)
    return Transitions(values, errors, weakest.kind, weakest.advice)


def _diagnostics(parts: Parts, reached: int) -> dict[str, Any]:
    """The leading part is the least accurate of those that the reported method has solved."""
    tables = [_as_of_an_mps(part) if parts.as_mps and part.exact else part.answer.diagnostics for part in parts.solved]
    ranks = [(part.method == parts.method, part.answer.accuracy.stated() or 0.0) for part in parts.solved]
    found = {}
    for name, leading in tables[ranks.index(max(ranks))].items():
        dims = leading[0] if isinstance(leading, tuple) else ()
        values = [_values(table[name], reached) for table in tables if name in table]
        if name == "bonds" and len(values) == len(tables):
            found[name] = dims, np.hstack([np.pad(each, ((0, 0), (1, 0)), constant_values=1) for each in values])[:, 1:]
        elif name != "bonds":
            value = _COMBINED[name](values, axis=0) if name in _COMBINED else _values(leading, reached)
            found[name] = (dims, value) if dims else value
    return found


def _values(variable: Any, reached: int) -> Any:
    if not isinstance(variable, tuple):
        return variable
    dims, values = variable
    return np.asarray(values)[: reached if np.ravel(dims)[0] == "time" else None]


def _as_of_an_mps(part: Part) -> dict[str, Any]:
    """An exact solution is an MPS with every bond full, and nothing discarded."""
    (times, n, d), problem = part.answer.marginals.shape, part.question.problem
    sizes = problem.sizes if isinstance(problem, BlockProblem) else (n,)
    blocks = Partition(np.arange(n), np.cumsum([0, *sizes]))
    nearest_end = np.minimum(blocks.local, blocks.sizes[blocks.part_of] - blocks.local)[1:]
    mixed = problem.start.source is not None and len(sizes) > 1  # The source is in a block, or on either side.
    bonds = np.tile(d**nearest_end * (3 if mixed else 1), (times, 1))
    return diagnostics_without_trials(bonds)
