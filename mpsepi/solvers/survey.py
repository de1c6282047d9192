"""Every method's forecast for a forward run, and which the default would take."""

import math
from dataclasses import replace
from typing import NamedTuple

from mpsepi.errors import InputError, counted
from mpsepi.runs.clock import DEFAULT_TIME_LIMIT
from mpsepi.runs.method import Context, Feature, Forecast, Method
from mpsepi.runs.options import UNNAMED, Options
from mpsepi.solvers.choice import default_method, far_faster, is_settled
from mpsepi.solvers.components.solve import FORWARD, Plan, planned
from mpsepi.solvers.question import Question
from mpsepi.solvers.table import Table

_TRIAL = 20.0  # Seconds that a method may work for its forecast.


class Survey(NamedTuple):
    """`default` is a method's name, or a list of those of the components."""

    forecasts: dict[str, Forecast]
    cheapest: str
    default: str


def surveyed(table: Table, question: Question, options: Options, context: Context) -> Survey:
    """In the table's order. The engines behind "mps" have only the rules of thumb that decide between them.

    Those are scaled alike, so that the engine that it takes has the figure of its trial.
    """
    automatic, unnamed = table.candidates(Options("auto")), replace(options, method=UNNAMED)
    found: dict[str, Forecast] = {}
    context.clock.begin("weighing the methods", 1.0)
    for method in table.having(Feature.MPS_ENGINE):
        found[method.name] = _forecast(table, method, question, options, context, 0.0)
    for method in sorted(automatic, key=lambda each: not each.has(Feature.SAMPLED)):  # Its pilot serves the others.
        found[method.name] = _forecast(table, method, question, options, context, _TRIAL)
    engines = [method.name for method in table.having(Feature.MPS_ENGINE)]
    taken = found[context.checkpoint.engine or engines[0]].seconds
    if 0 < taken < math.inf and (tried := found[UNNAMED].seconds) < math.inf:
        for name in (each for each in engines if found[each].seconds < math.inf):
            found[name] = Forecast(found[name].seconds * tried / taken, f"by a rule of thumb, beside that of {UNNAMED}")
    seconds = {method.name: found[method.name].seconds for method in automatic}
    cheapest, usual = min(seconds, key=seconds.__getitem__), seconds.pop(UNNAMED)
    if (plan := planned(table, question, unnamed, context, FORWARD)) is not None:
        default = f"each component alone, {plan.listed(_default_methods(plan))}"
    elif (default := default_method(table, question, unnamed, context).method) == UNNAMED:
        default = (not is_settled(table, question, unnamed) and far_faster(usual, seconds)) or default
    return Survey({name: found[name] for name in table if name in found}, cheapest, str(default))


def _forecast(
    table: Table, method: Method, question: Question, options: Options, context: Context, trial: float
) -> Forecast:
    if not method.can_take(question, context):
        return Forecast(basis="cannot be used: it lacks a feature that this run needs")
    try:
        if (plan := planned(table, question, replace(options, method=method.name), context, FORWARD)) is None:
            return method.job(question, options, context).forecast(DEFAULT_TIME_LIMIT, trial)
        jobs = (method.job(part, own, Context(context.clock)) for _, part, own, _ in plan.each())
        seconds = sum(job.forecast(math.inf).seconds for job in jobs)
        return Forecast(seconds, f"with {counted(len(plan.components), 'component')}, each alone")
    except InputError as refusal:
        return Forecast(basis=f"cannot be used: {str(refusal).partition('. ')[0].rstrip('.')}")


def _default_methods(plan: Plan) -> dict[int, str]:
    return {
        number: default_method(plan.table, part, own, Context(plan.context.clock, share=share)).method
        for number, part, own, share in plan.each()
    }
