"""Whether to take a question apart, and by which method to solve each part."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mpsepi.errors import InputError
from mpsepi.machine import one_blas_thread
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Context, Feature, Method
from mpsepi.runs.options import UNNAMED, Options
from mpsepi.runs.problem import Problem, Watch
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers import choice
from mpsepi.solvers.choice import Solved, is_settled, job_or_none
from mpsepi.solvers.components.batches import Batch, exact_batches, plain_batches, times_seen
from mpsepi.solvers.components.finding import components_of
from mpsepi.solvers.components.joining import Part, Parts, joined_solution, place_of
from mpsepi.solvers.components.restriction import problems_of, timelines_of
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.exact.blocks import BlockProblem
from mpsepi.solvers.question import Question
from mpsepi.solvers.table import EXACT, Table
from mpsepi.state.product import Partition

IN_PARTS = "components"  # A checkpoint's engine.
_TINY = 2**12  # Configurations.
_FEW_NODES, _MANY_NODES = 12, 30  # So few beside a component of so many do not add to its cost.
_MOST_WEIGHED = 500  # Nodes up to which an MPS of the whole may be quick.
_QUICK_MPS, _QUICK_EXACT, _QUICK_PART = 1.0, 5.0, 2.0  # Seconds.
_TAILS = Watch({}, 0.0, None)


class Task(NamedTuple):
    """`ask` makes the whole's kind of question for a part, and `join` the whole's answer from those of the parts.

    Both are also given `tol`.
    """

    ask: Callable[[Problem, Timeline, float], Question]
    join: Callable[[Any, Parts, float], Any]
    share_of_tol: Callable[[Any, Any], float] = lambda part, whole: 1.0  # For a part with outputs, unless it samples.


FORWARD = Task(lambda problem, *_: Evolution(problem), lambda whole, parts, _: joined_solution(whole, parts))


def solve(
    table: Table,
    question: Question,
    options: Options,
    context: Context,
    argument: str | None = "method",
    task: Task = FORWARD,
) -> Solved:
    """As `choice.solve`, but each component alone where that is faster."""
    choice.require(table, question, options)
    with one_blas_thread():
        if (plan := planned(table, question, options, context, task)) is None:
            return choice.solve(table, question, options, context, argument)
        context.checkpoint.engine = IN_PARTS
        parts, used, why = plan.solved(argument)
        context.checkpoint.write()
        context.checkpoint.close()
        return Solved(question.completed(task.join(question, parts, options.tol), context.clock), used, why)


def planned(table: Table, question: Question, options: Options, context: Context, task: Task) -> "Plan | None":
    """None if the network is better solved whole."""
    problem, checkpoint = question.problem, context.checkpoint
    if EXACT.name not in table or problem.order is not None or not table.claims_error(options):
        return None
    if problem.terms.space.has_at_most(_TINY) or (checkpoint.resumed and checkpoint.engine != IN_PARTS):
        return None
    named = None if options.method == "auto" or not is_settled(table, question, options) else table[options.method]
    may_be_exact = named is None or named.has(Feature.EXACT)
    if not may_be_exact and not question.has_evidence:
        return None  # A sampler's paths, and tensors with bonds of 1, are independent already.
    if question.timeline.moves or (named is not None and named.has(Feature.MOVES)):
        return None  # So are updates of one node at a time.
    if (components := components_of(problem, question.timeline, mixing=may_be_exact)) is None:
        return None
    if not checkpoint.resumed and not _gains(table, question, options, context, components, named):
        return None
    plan = Plan(table, question, options, context, task, components, named)
    return plan if problem.watch is None or all(plan.exact) else None  # Only exact parts need no control of a watch.


def _gains(
    table: Table, question: Question, options: Options, context: Context, components: Partition, named: Method | None
) -> bool:
    n, has_states = question.problem.space.n, len(question.timeline.outputs) > 0
    if named is not None and named.has(Feature.EXACT):
        return not has_states or _seconds(named, question, options, context.clock) > _QUICK_EXACT
    second, largest = np.sort(components.sizes)[-2:]
    if largest > _MANY_NODES and n - largest <= _FEW_NODES:
        return False
    if largest > max(_MANY_NODES, n / 2) and second <= _FEW_NODES and not question.has_evidence:
        return False  # A giant component decides the cost, and one method for all keeps that method's extras.
    if named is not None and len(times_seen(question.timeline, components)) < 2:
        return False
    if options.method == "auto" or (method := table[options.method]).has(Feature.SAMPLED) or n > _MOST_WEIGHED:
        return True
    method = table.having(Feature.MPS_ENGINE)[0] if method.name == UNNAMED else method  # The others are for slow runs.
    return _seconds(method, question, options, context.clock) * (1 + len(question.timeline.factors)) > _QUICK_MPS


def _seconds(method: Method, question: Question, options: Options, clock: Clock) -> float:
    """By a rule of thumb that needs no pilot sample."""
    with contextlib.suppress(OutOfTime), clock.enforced():
        if (job := job_or_none(method, question, options, Context(Clock(math.inf, None)))) is not None:
            return job.forecast(math.inf).seconds
    return math.inf


@dataclass
class Plan:
    """The question of each batch, the smallest first. `named` is the method for all, or None to choose for each."""

    table: Table
    whole: Question
    options: Options
    context: Context
    task: Task
    components: Partition
    named: Method | None

    def __post_init__(self) -> None:
        whole, components = self.whole, self.components
        if self.named is None or self.named.has(Feature.EXACT):
            batches = exact_batches(whole.problem, whole.timeline, components)
        else:
            batches = plain_batches(whole.timeline, components, sampled=self.named.has(Feature.SAMPLED))
        self.batches = sorted(batches, key=lambda each: (max if each.in_blocks else sum)(self._sizes(each)))
        self.partition = Partition.of([each.nodes(components) for each in self.batches])
        problems, timelines = problems_of(whole.problem, self.partition), timelines_of(whole.timeline, self.partition)
        self.questions = list(map(self._question, self.batches, problems, timelines))
        self.exact = list(map(self._is_exact, self.batches, self.questions))

    def _sizes(self, batch: Batch) -> tuple[int, ...]:
        return tuple(self.components.sizes[batch.components].tolist())

    def _question(self, batch: Batch, problem: Problem, timeline: Timeline) -> Question | None:
        """None if it has neither outputs nor observations."""
        problem = replace(problem, watch=self.whole.problem.watch and _TAILS)
        problem = BlockProblem(**vars(problem), sizes=self._sizes(batch)) if batch.in_blocks else problem
        return self.task.ask(problem, timeline, self.options.tol) if len(timeline.outputs) or timeline.factors else None

    def _is_exact(self, batch: Batch, question: Question | None) -> bool:
        if self.named is not None:
            return self.named.has(Feature.EXACT)
        if question is None or batch.in_blocks:
            return True
        return _seconds(EXACT, question, self.options, Clock(math.inf, None)) < _QUICK_PART

    def each(self) -> Iterator[tuple[int, Question, Options, float]]:
        """The number, question and options of each batch that has a question, and its share of the inexact work."""
        sizes = np.where(self.exact, 0, self.partition.sizes) * [each is not None for each in self.questions]
        is_sum, sampled = not len(self.whole.timeline.outputs), self.named and self.named.has(Feature.SAMPLED)
        for number, question in enumerate(self.questions):
            if question is None:
                continue
            options, share = self.options, sizes[number] / max(sizes.sum(), 1)
            if self.exact[number]:
                yield number, question, replace(options, method=EXACT.name), 1 / len(self.questions)
                continue
            # Log-likelihoods add up, and so do their errors: in quadrature, if they are sampled independently.
            own = 1.0 if sampled else self.task.share_of_tol(question, self.whole)
            tol = options.tol * (0.99 * share ** (0.5 if sampled else 1.0) if is_sum else own)
            seed = options.seed if options.is_named else options.seed or 0
            seed = None if seed is None else seed * len(self.questions) + number
            yield number, question, replace(options, tol=tol, seed=seed), float(share)

    def solved(self, argument: str | None) -> tuple[Parts, Options, str | None]:
        """With the options that describe the whole, and why its methods were chosen."""
        clock, checkpoint = self.context.clock, self.context.checkpoint
        parts: list[Part | None] = [None] * len(self.questions)
        outer, remaining, why, seed = clock.task, 1.0, None, self.options.seed
        for number, question, options, share in self.each():
            clock.task = ", ".join(filter(None, (outer, f"part {number + 1:,} of {len(parts):,}")))
            # A part that cannot converge must leave time for the others.
            fair = not self.exact[number] and options.time_limit is not None and 2 * share < remaining
            try:
                with clock.within(2 * share / remaining * max(clock.left, 0.0) if fair else math.inf):
                    own = replace(self.context, checkpoint=checkpoint.of_part(number), shared={}, share=share)
                    answer, used, why = choice.solve(self.table, question, options, own, argument)
            except InputError as refusal:
                raise type(refusal)(f"{place_of(question)}: {refusal}") from None
            finally:
                clock.task = outer
            if fair and (advice := answer.accuracy.advice):
                advice += " Its time limit was its share of the whole."
                answer = replace(answer, accuracy=replace(answer.accuracy, advice=advice))
            remaining -= share * (not self.exact[number])
            is_exact = self.table[used.method].has(Feature.EXACT)
            parts[number] = Part(question, answer, used.method, is_exact)
        name = self._name([part for part in parts if part is not None])
        as_mps = name == UNNAMED or self.table[name].has(Feature.MPS_ENGINE)
        used = replace(self.options, method=name, seed=seed)
        return Parts(self.partition, parts, name, as_mps), used, None if self.named else self._why(parts, why)

    def _name(self, parts: list[Part]) -> str:
        """That of the largest. But an exact solution is also an MPS, so it leaves the default its name."""
        if self.named is not None:
            return self.named.name
        if self.options.is_named:
            return parts[-1].method if parts else EXACT.name
        return next((part.method for part in parts[::-1] if part.method != UNNAMED and not part.exact), str(UNNAMED))

    def _why(self, parts: list[Part | None], of_the_last: str | None) -> str:
        methods = self.listed({number: part.method for number, part in enumerate(parts) if part})
        return f"Solved each component alone: {methods}." + (f" For the largest: {of_the_last}" if of_the_last else "")

    def listed(self, methods: dict[int, str]) -> str:
        """How many components each method takes, from the method of each batch."""
        numbers = Counter[str]()
        for number, method in methods.items():
            numbers[method] += len(self.batches[number].components)
        return ", ".join(f"{count:,} by {name}" for name, count in numbers.most_common()) or "none is observed"
