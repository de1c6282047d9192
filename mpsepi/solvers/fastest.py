"""Of several engines behind one method's name, the one that is forecast to be fastest."""

import contextlib
import math
from collections.abc import Mapping, Sequence

import numpy as np

from mpsepi.errors import InputError, duration
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context, Job, Method
from mpsepi.runs.options import Options
from mpsepi.solvers.question import Question

_QUICK = 1.0  # Seconds. So little is not worth laying out another engine.


def fastest(engines: Sequence[Method], question: Question, options: Options, context: Context) -> Job:
    """The first is the usual one: it takes every argument, and the others are weighed only if it is slow.

    Rules of thumb decide, with no pilot sample and no time limit, so that the same call always takes the same engine.
    """
    (usual, *others), checkpoint = engines, context.checkpoint
    if checkpoint.resumed:
        return next((each for each in others if each.name == checkpoint.engine), usual).prepare(
            question, options, context
        )
    jobs = {usual.name: usual.prepare(question, options, context)}
    given = set(options.changed).intersection(usual.options) | (
        {"order"} if question.problem.order is not None else set()
    )
    others = [each for each in others if each.can_take(question, context) and given <= set(each.options)]
    if not others or options.dt is not None or is_chain(question):
        return jobs[usual.name]
    seconds = {usual.name: _rule_of_thumb(jobs[usual.name])}
    for engine in others if seconds[usual.name] > _QUICK else ():
        with contextlib.suppress(InputError):
            jobs[engine.name] = engine.prepare(question, options, context)
            seconds[engine.name] = _rule_of_thumb(jobs[engine.name])
    if (name := min(seconds, key=seconds.__getitem__)) != usual.name:
        checkpoint.engine, jobs[name].choice = name, f"The engine is {name}, by a rule of thumb."
    return jobs[name]


def costs(seconds: Mapping[str, float]) -> str:
    """The cheapest first."""
    return ", ".join(
        f"{name} about {duration(seconds[name])}" if seconds[name] < math.inf else f"{name} cannot be used"
        for name in sorted(seconds, key=seconds.__getitem__)
    )


def is_chain(question: Question) -> bool:
    """On paths and rings, gates need next to no swaps."""
    return bool(np.diff(question.problem.terms.coupling.indptr).max() <= 2)


def _rule_of_thumb(job: Job) -> float:
    context, job.context = job.context, Context(Clock(math.inf, None))
    try:
        return job.forecast(math.inf).seconds
    finally:
        job.context = context
