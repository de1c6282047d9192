"""From a question and a table to an answer: which method to take, and which other to name if it falls short."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpsepi.errors import InputError, TooCostly, duration, named, setting
from mpsepi.machine import one_blas_thread
from mpsepi.runs.clock import DEFAULT_TIME_LIMIT, Clock, OutOfTime
from mpsepi.runs.method import Context, Feature, Forecast, Job, Method
from mpsepi.runs.options import Options
from mpsepi.solvers.engine import Unresolved
from mpsepi.solvers.question import Question
from mpsepi.solvers.table import Table
from mpsepi.system.deadline import check_deadline

_LOOSEST = 0.1
_UNDERFLOW = "The probability of {} is below 1e-280, which no solver resolves. Check the times and the rates."


@dataclass(frozen=True)
class Choice:
    """`forecasts` lack a method that was not worth weighing, and `jobs` also one that cannot take the question."""

    forecasts: dict[str, Forecast]
    jobs: dict[str, Job]

    @property
    def ranked(self) -> list[str]:
        """The cheapest first. Of methods without a forecast, the last to be weighed."""
        return sorted(self.forecasts, key=lambda name: self.forecasts[name].seconds, reverse=True)[::-1]

    @property
    def costs(self) -> str:
        seconds = {name: self.forecasts[name].seconds for name in self.ranked}
        return ", ".join(
            f"{name} about {duration(s)}" if s < math.inf else f"{name} cannot be used" for name, s in seconds.items()
        )


def choose(table: Table, question: Any, options: Options, context: Context, trial: float | None = None) -> Choice:
    """Weigh what "auto" may mean. Given the seconds for a `trial`, all are weighed, however cheap another is.

    Those whose forecast is mere arithmetic come first, and set the budget of those that must try.
    """
    choice, clock, least = Choice({}, {}), context.clock, math.inf
    clock.begin("weighing the methods", 1.0)
    methods = table.candidates(options if trial is None else Options("auto"))
    for method in sorted(methods, key=lambda m: (not m.has(Feature.EXACT), not m.has(Feature.SAMPLED))):
        choice.forecasts[method.name] = Forecast(basis="too large, or lacking a feature")
        if method.has(question.needs | (Feature.CHECKPOINT if context.checkpoint.path else Feature.NONE)):
            with contextlib.suppress(InputError):
                choice.jobs[method.name] = method.prepare(question, replace(options, method=method.name), context)
        if method.name in choice.jobs:
            allowed = question.share_for_trial * min(least, clock.left) if trial is None else trial
            budget = min(least, max(clock.left, DEFAULT_TIME_LIMIT)) if trial is None else math.inf
            choice.forecasts[method.name] = choice.jobs[method.name].forecast(budget, allowed)
        if (least := min(least, choice.forecasts[method.name].seconds)) < min(
            question.quick, clock.left
        ) and trial is None:
            break
    return choice


def forecast_seconds(method: Method, question: Question, tol: float, context: Context) -> float:
    """By rules of thumb and a short pilot; inf if the method cannot take the question."""
    with contextlib.suppress(InputError):
        if method.has(question.needs | Feature.ERROR):
            job = method.prepare(question, Options(method.name, tol), Context(context.clock, shared=context.shared))
            return job.forecast(context.clock.limit).seconds
    return math.inf


@dataclass(frozen=True)
class Advice:
    """It names, as `argument`, only a method whose `seconds` for `tol` are within the time limit."""

    table: Table
    seconds: Callable[[Method], float]
    tol: float
    clock: Clock
    argument: str | None = "method"

    def instead_of(self, *tried: str) -> str:
        """A sentence with a leading space, or nothing."""
        others = (each for each in self.table.values() if each.name not in tried and not each.has(Feature.MPS_ENGINE))
        for method in sorted(others, key=lambda each: not each.has(Feature.EXACT)):
            with contextlib.suppress(OutOfTime), self.clock.finishing():
                check_deadline()
                if self.argument is None or ("auto" in tried and method.has(Feature.AUTOMATIC)):
                    continue
                if (excess := self.seconds(method) / self.clock.limit) <= 1:
                    return f" Or use {setting(self.argument, method.name)}."
                # A sampler is to take a quarter of the limit.
                if method.has(Feature.SAMPLED) and (looser := 2 * self.tol * math.sqrt(excess)) <= _LOOSEST:
                    return (
                        f" Or use {setting(self.argument, method.name)} with {setting('tol', float(f'{looser:.1g}'))}."
                    )
        return ""

    @contextlib.contextmanager
    def on_refusal(self, method: str) -> Iterator[None]:
        try:
            yield
        except TooCostly as refusal:
            raise TooCostly(f"{refusal}{self.instead_of(method)}") from None


class Solved(NamedTuple):
    """`options` name the method that gave the answer, and `choice` says why "auto" took it."""

    answer: Any
    options: Options
    choice: str | None


class _Pick(NamedTuple):
    """After `patience` seconds the job's forecast was wrong, and an exact method would have been cheaper."""

    job: Job
    reason: str | None = None
    patience: float = math.inf


def solve(
    table: Table, question: Question, options: Options, context: Context, argument: str | None = "method"
) -> Solved:
    """The answer's advice names another method if the call has an `argument` for that."""
    clock, asked, used, choice = context.clock, options.method, options, None
    table.require(asked, question.needs)
    seconds = functools.partial(forecast_seconds, question=question, tol=options.tol, context=context)
    others = Advice(table, seconds, options.tol, clock, argument)
    if asked == "auto":
        used = replace(options, method=next(iter(table)))
        choice = f"Chose {used.method}, as the time limit passed while the methods were weighed."
    with one_blas_thread():
        try:
            with others.on_refusal(asked), clock.enforced():
                job, choice, patience = (_cheapest if asked == "auto" else _named)(table, question, options, context)
                used = job.options
                with clock.within(patience):
                    answer = job.solve()
                if (job.gave_up or (job.stopped and patience < math.inf)) and (exact := _last_resort(table, job)):
                    choice = choice and f"Chose {exact.options.method}, after {used.method} had fallen short."
                    used = exact.options
                    answer = exact.solve()
        except (OutOfTime, Unresolved) as cause:
            with clock.finishing():
                answer = question.rough(_UNDERFLOW.format(cause.place) if isinstance(cause, Unresolved) else clock.late)
        context.checkpoint.write()
        context.checkpoint.close()
        answer = question.completed(answer, clock)
        if (accuracy := answer.accuracy).advice and accuracy.kind != "none":
            advice = accuracy.advice + others.instead_of(asked, used.method)
            answer = replace(answer, accuracy=replace(accuracy, advice=advice))
    return Solved(answer, used, choice)


def _named(table: Table, question: Question, options: Options, context: Context) -> _Pick:
    job = (method := table[options.method]).prepare(question, options, context)
    if options.time_limit is None and not method.has(Feature.SAMPLED):  # A sampler finds out as it goes.
        forecast = job.forecast(DEFAULT_TIME_LIMIT)
        if forecast.refusal and forecast.seconds > DEFAULT_TIME_LIMIT:
            raise TooCostly(forecast.refusal)
    return _Pick(job)


def _cheapest(table: Table, question: Question, options: Options, context: Context) -> _Pick:
    """A resumed run keeps its method, because timings decide a close choice."""

    def prepared(name: str) -> Job:
        return table[name].prepare(question, replace(options, method=name), context)

    if (name := context.checkpoint.method) is not None:
        return _Pick(prepared(name), f"Chose {name}, as the checkpoint had.")
    choice = choose(table, question, options, context)
    # With evidence, an exact method has nothing to show until it ends, and any other is hard to forecast.
    exact = {
        each: choice.forecasts[each].seconds
        for each in choice.jobs
        if question.has_evidence and table[each].has(Feature.EXACT)
    }
    name, *others = sorted(
        choice.ranked, key=lambda each: (each not in choice.jobs, exact.get(each, 0) > context.clock.left)
    )
    job, context.checkpoint.method = choice.jobs.get(name) or prepared(name), name
    if options.time_limit is None and choice.forecasts[name].seconds > DEFAULT_TIME_LIMIT:
        raise TooCostly(
            f"No method would reach {setting('tol', options.tol)} within an hour: {choice.costs}. "
            f"Raise {named('tol')}, or give a {named('time_limit')} for the best answer in that time."
        )
    if not others:
        return _Pick(job, f"Chose {name}, which takes next to no time.")
    patience = min(
        (exact[each] for each in others if 2 * exact.get(each, math.inf) < context.clock.left), default=math.inf
    )
    why = "as the cheapest" if name == choice.ranked[0] else "as it can stop at the time limit"
    return _Pick(job, f"Chose {name} {why}: {choice.costs}.", patience)


def _last_resort(table: Table, job: Job) -> Job | None:
    """An exact method, if it is forecast to finish in the time that is left."""
    for method in table.having(Feature.EXACT):
        if forecast_seconds(method, job.question, job.options.tol, job.context) < job.clock.left:
            return method.prepare(job.question, replace(job.options, method=method.name), job.context)
    return None
