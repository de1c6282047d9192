"""From a question and a table to an answer: which method to take, and which other to name if it falls short."""

import contextlib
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

_SHARE_FOR_TRIAL = 0.25  # Of the cheapest other method's time.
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
                job = choice.jobs[method.name] = method.prepare(question, replace(options, method=method.name), context)
                allowed = _SHARE_FOR_TRIAL * min(least, clock.left) if trial is None else trial
                budget = min(least, max(clock.left, DEFAULT_TIME_LIMIT)) if trial is None else math.inf
                choice.forecasts[method.name] = job.forecast(budget, allowed)
        if (least := min(least, choice.forecasts[method.name].seconds)) < question.quick and trial is None:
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
        others = (each for each in self.table.values() if each.name not in tried)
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


def solve(
    table: Table, question: Question, options: Options, context: Context, argument: str | None = "method"
) -> Solved:
    """The answer's advice names another method if the call has an `argument` for that."""
    clock, asked, choice = context.clock, options.method, None
    table.require(asked, question.needs)
    advice = Advice(
        table, lambda method: forecast_seconds(method, question, options.tol, context), options.tol, clock, argument
    )
    used = replace(options, method=next(iter(table))) if asked == "auto" else options
    with one_blas_thread():
        try:
            with advice.on_refusal(asked), clock.enforced():
                job, choice, patience = _job(table, question, options, context)
                used = job.options
                with clock.within(patience):
                    answer = job.solve()
                if (
                    answer.accuracy.advice
                    and (job.gave_up or patience < math.inf)
                    and (exact := _last_resort(table, job))
                ):
                    used, answer = exact.options, exact.solve()
        except (OutOfTime, Unresolved) as cause:
            answer = _rough(question, cause, clock)
            choice = choice or (
                f"Chose {used.method}, as the time limit passed while the methods were weighed."
                if asked == "auto"
                else None
            )
        context.checkpoint.write()
        context.checkpoint.close()
        answer = question.completed(answer, clock)
        if (accuracy := answer.accuracy).advice and accuracy.kind != "none":
            answer = replace(
                answer, accuracy=replace(accuracy, advice=accuracy.advice + advice.instead_of(asked, used.method))
            )
    return Solved(answer, used, choice)


def _job(table: Table, question: Question, options: Options, context: Context) -> tuple[Job, str | None, float]:
    """With the reason for a choice, and the seconds after which its forecast was wrong and another would be cheaper."""
    checkpoint = context.checkpoint
    if options.method != "auto":
        job = (method := table[options.method]).prepare(question, options, context)
        if options.time_limit is None and not method.has(Feature.SAMPLED):  # A sampler finds out as it goes.
            forecast = job.forecast(DEFAULT_TIME_LIMIT)
            if forecast.refusal and forecast.seconds > DEFAULT_TIME_LIMIT:
                raise TooCostly(forecast.refusal)
        return job, None, math.inf
    if (name := checkpoint.method) is not None:  # A resumed run keeps its method, as timings decide a close choice.
        return (
            table[name].prepare(question, replace(options, method=name), context),
            f"Chose {name}, as the checkpoint had.",
            math.inf,
        )
    choice = choose(table, question, options, context)
    name, *others = choice.ranked
    if options.time_limit is None and choice.forecasts[name].seconds > DEFAULT_TIME_LIMIT:
        raise TooCostly(
            f"No method would reach {setting('tol', options.tol)} within an hour: {choice.costs}. "
            f"Raise {named('tol')}, or give a {named('time_limit')} for the best answer in that time."
        )
    checkpoint.method = name
    job = choice.jobs.get(name) or table[name].prepare(question, replace(options, method=name), context)
    reason = (
        f"Chose {name} as the cheapest: {choice.costs}." if others else f"Chose {name}, which takes next to no time."
    )
    # What rare evidence costs an approximate method is hard to forecast.
    exact = [
        choice.forecasts[other].seconds for other in others if question.has_evidence and table[other].has(Feature.EXACT)
    ]
    return job, reason, min((seconds for seconds in exact if 2 * seconds < context.clock.left), default=math.inf)


def _last_resort(table: Table, job: Job) -> Job | None:
    """An exact method, if it is forecast to finish in the time that is left."""
    for method in table.having(Feature.EXACT):
        if forecast_seconds(method, job.question, job.options.tol, job.context) < job.clock.left:
            return method.prepare(job.question, replace(job.options, method=method.name), job.context)
    return None


def _rough(question: Question, cause: Exception, clock: Clock) -> Any:
    reason = clock.late
    if isinstance(cause, Unresolved):
        reason = _UNDERFLOW.format(cause.place)
    with clock.finishing():
        return question.rough(reason)
