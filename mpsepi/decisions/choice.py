"""Whether an engine or the sampler answers a decision, and what is said of an answer that falls short."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from mpsepi.accuracy import Accuracy
from mpsepi.decisions.by_engine import SHARE_FOR_POSTERIOR, ByEngine
from mpsepi.decisions.by_sampler import BySampler, with_enough_starts
from mpsepi.decisions.results import TOL
from mpsepi.decisions.situation import Call, Situation
from mpsepi.errors import AccuracyWarning, TooCostly, duration, setting, warn
from mpsepi.inference.methods.table import INFER, MCMC
from mpsepi.machine import Floats, one_blas_thread
from mpsepi.runs.clock import DEFAULT_BUDGET, Clock, OutOfTime
from mpsepi.runs.method import Context, Feature, Method
from mpsepi.runs.options import Options
from mpsepi.solvers.choice import forecast_seconds
from mpsepi.solvers.derivatives.grid import changes_of
from mpsepi.solvers.derivatives.wanted import Estimates
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.fastest import is_chain
from mpsepi.solvers.sampling.simulation import own_seed
from mpsepi.solvers.table import GILLESPIE, WITH_ERROR
from mpsepi.system.dask import checked_workers

_QUICK, _PATIENCE = 10.0, 3.0  # Seconds in which an engine is always preferred, and a factor on that.
_SECONDS_A_CHANGE = 0.01  # For the stops that an engine makes between two changes of the generator.
_AS_MARGINALS, _SAMPLED_AS_MARGINALS, _REPLAYS = (
    0.3,
    0.1,
    8.0,
)  # The tol of a forward run that is as hard; and a factor.


class Judged(Protocol):
    @property
    def excess(self) -> float:
        """The largest error over its scale, which `tol` bounds."""


_Answer = TypeVar("_Answer", bound=Judged)


class Answered(NamedTuple):
    answer: Any
    call: Call
    method: str
    choice: str | None


def call_of(arguments: Mapping[str, Any], tol: float = TOL) -> Call:
    """From a function's own arguments. Without a method it is open, and a seed makes it repeatable."""
    given = {**arguments, "tol": tol if arguments["tol"] is None else arguments["tol"]}
    is_open = given.get("method") in (None, "auto")
    given["method"] = (
        GILLESPIE.name if given.get("method") == MCMC.name else given.get("method")
    )  # It samples the past.
    options = Options.among(given | {"method": "auto" if is_open else given["method"]})
    if not is_open:  # Any method may need the sampler for a part of its answer.
        WITH_ERROR.checked(replace(options, seed=None, runs=None))
    workers = checked_workers(arguments["workers"], None, True)["workers"]
    seed = own_seed(options.seed) if not is_open or options.seed is not None else 0
    return Call(options, Clock(options.time_limit or DEFAULT_BUDGET, arguments["progress"]), seed, workers)


def answered(
    situation: Situation,
    call: Call,
    has_tol: bool,
    runs: float,
    by_engine: Callable[[ByEngine], _Answer],
    by_sampler: Callable[[BySampler], _Answer],
) -> Answered:
    """An engine does as much work as so many forward `runs`. One that is far slower than forecast gives way."""
    options, clock = call.options, call.clock
    sampling = call if has_tol else call.at(situation.sampled_tol)
    situation.warn_of_start(options.tol)

    def sampled(why: str | None) -> Answered:
        return Answered(with_enough_starts(situation, sampling, by_sampler), sampling, GILLESPIE.name, why)

    def by(method: Method, why: str | None) -> Answered:
        try:
            return Answered(by_engine(ByEngine(situation, method, call)), call, method.name, why)
        except OutOfTime:
            raise TooCostly(f"{setting('method', method.name)} has no answer yet. {clock.late}") from None

    if options.method != "auto":
        if (method := WITH_ERROR[options.method]).has(Feature.SAMPLED):
            return sampled(None)
        if situation.has_evidence and situation.smoothing([situation.now], TOL).timeline.moves:
            raise TooCostly(
                f"{setting('method', method.name)} sees only compartments, which do not settle some of these events. "
                f"Use {setting('method', GILLESPIE.name)}."
            )
        return by(method, None)
    if options.runs is not None:
        return sampled(None)
    fastest, seconds, rival = _forecasts(situation, call, runs, has_tol)
    if fastest is None or seconds > min(limit := max(_QUICK, rival), clock.left):
        return sampled(f"Chose {GILLESPIE.name}, as tensors are forecast to be slower, or cannot be used.")
    first = None
    with contextlib.suppress(TooCostly), clock.within(min(_PATIENCE * limit, clock.left / (1 + (rival < clock.left)))):
        first = by(fastest, f"Chose {fastest.name}, which was forecast to take {duration(seconds)}.")
    if first is not None and (first.answer.excess <= options.tol or clock.left <= 0):
        return first
    second = sampled(f"Chose {GILLESPIE.name}, after {fastest.name} had fallen short.")
    return first if first is not None and first.answer.excess < second.answer.excess else second


def _forecasts(situation: Situation, call: Call, runs: float, has_tol: bool) -> tuple[Method | None, float, float]:
    """The fastest engine, its seconds, and the sampler's if it is held to a `tol`."""
    tol, context, seconds = call.options.tol, Context(call.clock, workers=call.workers), {}
    call.clock.begin("weighing the methods", 1.0)
    future = Evolution(situation.problem(situation.base, situation.at_first(situation.model).start))
    past = situation.smoothing([situation.now], tol) if situation.has_evidence else None
    stops = runs * _SECONDS_A_CHANGE * len(np.unique(changes_of(future.problem)))
    with one_blas_thread(), contextlib.suppress(OutOfTime), call.clock.within(call.clock.left / 4):
        sampler = _REPLAYS * forecast_seconds(GILLESPIE, future, _SAMPLED_AS_MARGINALS * tol, context) if has_tol else 0
        for method in sorted(WITH_ERROR.having(Feature.AUTOMATIC), key=lambda each: not each.has(Feature.EXACT)):
            is_other_chain = not method.features & (Feature.EXACT | Feature.SAMPLED) and "order" not in method.options
            if method.has(Feature.SAMPLED) or (is_other_chain and is_chain(future)) or stops > max(_QUICK, sampler):
                continue
            with call.clock.enforced():
                own = stops + runs * forecast_seconds(method, future, _AS_MARGINALS * tol, context)
                if past is not None:
                    own += 3 * forecast_seconds(INFER[method.name], past, SHARE_FOR_POSTERIOR * tol, context)
            seconds[method] = own
            if method.has(Feature.EXACT) and own <= _QUICK:
                break
        fastest = min(seconds, key=seconds.__getitem__, default=None)
        return fastest, math.inf if fastest is None else seconds[fastest], sampler
    return None, math.inf, 0.0


def excess_of(found: Estimates, scales: Floats | float) -> float:
    """What is NaN is left out, as it claims nothing."""
    return float(np.max(found.errors / scales, initial=0.0, where=~np.isnan(found.values)))


def judged(found: Estimates, error: float, excess: float, call: Call) -> Accuracy:
    """With a warning if it falls short. `error` is the one to state, and `excess` is what `tol` bounds."""
    tol, advice = call.options.tol, None
    if not np.isfinite(excess):
        warn(advice := f"The result is unchecked, and possibly far off. {found.remedy}", AccuracyWarning)
        return Accuracy("unchecked", None, advice)
    if excess > tol:
        size = f"its errors reach {excess:.2g} of the largest effect, above {setting('tol', tol)}"
        warn(advice := f"The result did not converge: {size}. {found.remedy or ''}".strip(), AccuracyWarning)
    return Accuracy(found.kind, error, advice)
