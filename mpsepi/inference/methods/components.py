"""Posteriors and likelihoods of a network from those of its independent parts."""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

from mpsepi.accuracy import AS_GIVEN, Accuracy
from mpsepi.inference.feasibility.possible import refuse_impossible
from mpsepi.inference.methods.scoring import Score, Scoring
from mpsepi.inference.methods.smoothing import Smoothing
from mpsepi.inference.posterior import Filtering, Inference
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import judged
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.components.finding import components_of
from mpsepi.solvers.components.joining import Parts, joined_solution, joined_states, worst_of
from mpsepi.solvers.components.restriction import generators_of, problems_of, timelines_of
from mpsepi.solvers.components.solve import Task
from mpsepi.state.product import Partition
from mpsepi.system.deadline import check_deadline


def _of_a_sum(accuracies: Sequence[Accuracy]) -> Accuracy:
    """Parts are sampled independently, so those errors add in quadrature."""
    noise = math.hypot(*(each.error or 0.0 for each in accuracies if each.kind == "statistical"))
    others = sum(each.error or 0.0 for each in accuracies if each.kind != "statistical")
    return Accuracy.of_sum([AS_GIVEN, *accuracies], noise + others)


def _smoothing(problem: Problem, timeline: Timeline, tol: float) -> Smoothing:
    """A part reports at every output of the whole, which then reads the sources."""
    return Smoothing(replace(problem, times=timeline.times[timeline.outputs]), timeline, tol)


def _joined_inference(whole: Smoothing, parts: Parts, tol: float) -> Inference:
    solution, answers = joined_solution(whole, parts), [part.answer for part in parts.solved]
    states = [each.filtered_states for each in answers]
    is_later = any(each.filtering for each in answers)
    return Inference(
        **vars(solution),
        filtered=parts.partition.gathered([each.filtered for each in answers], 1),
        filtered_states=joined_states(whole.problem.space, parts.partition, states, solution.accuracy),
        log_likelihood=math.fsum(each.log_likelihood for each in answers),
        log_accuracy=_of_a_sum([each.log_accuracy for each in answers]),
        filtering=functools.partial(_joined_filtering, parts.partition, answers) if is_later else None,
    )


def _joined_filtering(partition: Partition, answers: Sequence[Inference]) -> Filtering:
    found = [each.forward_pass() for each in answers]
    return Filtering(
        partition.gathered([each.marginals for each in found], 1),
        worst_of([each.accuracy for each in found]),
        math.fsum(each.log_likelihood for each in found),
        _of_a_sum([each.log_accuracy for each in found]),
    )


@dataclass(frozen=True)
class _Recipes:
    """Each part by its own recipe. Rates above 0 leave the components as they are."""

    parts: Parts

    def repeat(self, scoring: Scoring, clock: Clock) -> float:
        parts, total = self.parts.parts, 0.0
        spaces = [(part.question if part else scoring).problem.terms.space for part in parts]
        for part, (terms, timing) in zip(
            parts, generators_of(scoring.problem, self.parts.partition, spaces), strict=True
        ):
            if part is not None:
                own = cast(Scoring, part.question)
                problem = replace(own.problem, model=scoring.problem.model, terms=terms, timing=timing)
                total += own.at(problem).repeat(part.answer, clock)
        return total


def _joined_score(whole: Scoring, parts: Parts, tol: float) -> Score:
    accuracy = _of_a_sum([part.accuracy for part in parts.solved])
    if accuracy.advice is None:
        accuracy = judged(accuracy, tol, "That is the sum of the errors of the network's components.")
    value = math.fsum(part.answer.value for part in parts.solved)
    return Score(value, accuracy, parts.method, _Recipes(parts))


def _share_of_tol(part: Smoothing, whole: Smoothing) -> float:
    """The parts' log-likelihoods add up, so each may have only its observations' share of what the whole is allowed."""
    own, seen = len(part.timeline.factors), len(whole.timeline.factors)
    return own / seen * part.log_weight / whole.log_weight if own else 1.0


SMOOTHING = Task(_smoothing, _joined_inference, _share_of_tol)
SCORING = Task(lambda problem, timeline, _: Scoring.on(problem, timeline), _joined_score)


def refuse_impossible_parts(problem: Problem, timeline: Timeline, clock: Clock) -> None:
    """For when a solver has failed. A component may be small enough to decide, where the whole is not."""
    if (components := components_of(problem, timeline)) is None:
        refuse_impossible(problem, timeline, clock, thorough=True)
        return
    with contextlib.suppress(OutOfTime), clock.finishing():
        check_deadline()
        for own in zip(problems_of(problem, components), timelines_of(timeline, components), strict=True):
            refuse_impossible(*own, clock, thorough=True)
