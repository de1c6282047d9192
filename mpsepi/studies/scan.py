"""How the error depends on the engine, the bond, the step, the order of the nodes and the truncation rule."""

import functools
import itertools
import time
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpsepi.errors import (
    AccuracyWarning,
    DivergenceError,
    InputError,
    as_choice,
    as_count,
    as_number,
    named,
    setting,
    show,
    warn,
)
from mpsepi.generator.compiled import checked_order
from mpsepi.machine import Floats, Ints, one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import Clock, OutOfTime, ReplayClock
from mpsepi.runs.method import Context, Method
from mpsepi.runs.options import TRUNCATIONS, Options
from mpsepi.runs.problem import Problem, pose
from mpsepi.solvers.choice import forecast_seconds
from mpsepi.solvers.control.job import ControlledJob, plain_trial
from mpsepi.solvers.discretisation import Discretisation
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.evolve import run_of
from mpsepi.solvers.table import EVOLVE, EXACT, MPS
from mpsepi.state.mps.working import full_bond

OWN_RULE = "own"
ORDERS = ("chosen", "given", "random")
_EXACT_SECONDS = 120.0
_NEEDED_BONDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)


class Setting(NamedTuple):
    """Of one trial. An engine that does not truncate has no `bond`."""

    bond: int | None
    method: str
    truncation: str
    order: str
    dt: float


@shows_progress
def study(
    model: Model,
    graph: Any,
    initial: Any,
    times: float | Iterable[float],
    *,
    bonds: Iterable[int] = (2, 4, 8, 16, 32),
    dts: Iterable[float] | None = None,
    orders: Iterable[str] | Mapping[str, Iterable[Hashable]] = ("chosen",),
    truncations: Iterable[str] = TRUNCATIONS,
    methods: Iterable[str] = ("tebd",),
    tol: float = 1e-4,
    weight: str | None = "weight",
    time_limit: float | None = None,
    progress: Reporter = None,
) -> pd.DataFrame:
    """One plain trial for each combination of settings: a row with its `error` and its `seconds`.

    `error` is the worst distance of any node's probability from the `reference`: the exact solution if that takes
    under two minutes, and else a run to `tol`. It means nothing below `reference_error`. Divergence is inf.

    Args:
        dts: The steps. By default, a half and an eighth of the fastest node's time.
        orders: Any of "chosen", "given" for that of `list(graph)`, and "random"; or a mapping from names to orders.
        methods: The engines, such as "tebd", "tdvp" and "tree". One that takes no order has only "chosen", one that
            takes no rule has the `truncation` "own", and one that does not truncate has the `bond` NaN.
    """
    options, problem = Options.among(locals()), pose(model, graph, initial, times, weight, None)
    _require_a_cut(problem)
    bonds = _listed(bonds, "bonds", lambda bond: as_count(bond, "A bond"))
    rules = _listed(truncations, "truncations", lambda rule: as_choice(rule, "A truncation", TRUNCATIONS))
    steps = [_usual_step(problem) * factor for factor in (2, 0.5)] if dts is None else dts
    steps, sites = _listed(steps, "dts", lambda dt: as_number(dt, "A step", positive=True)), _orders(problem, orders)
    trials = planned(_listed(methods, "methods", lambda name: _engine(name, problem).name), bonds, rules, sites, steps)
    clock, rows = Clock(options.time_limit, progress), []
    seconds = forecast_seconds(EXACT, Evolution(problem), options.tol, Context(clock))
    method = EXACT if seconds < min(_EXACT_SECONDS, clock.left / 2) else MPS
    clock.task = "the reference"
    with clock.within(clock.left / 2):
        reference = run_of(problem, replace(options, method=method.name), Context(clock), argument=None)
    if len(reference.times) < len(problem.times):
        raise InputError(f"The reference did not reach the last time. {clock.late}")
    laid_out = functools.cache(lambda name, rule, key: _laid_out(replace(problem, order=sites.get(key)), name, rule))
    try:
        for bond, name, rule, order, dt in trials:
            clock.task = f"{name}, {rule}, {order} order"
            with clock.enforced():
                marginals, seconds, discarded = _timed(laid_out(name, rule, order), bond or 1, dt, clock)
            error = _distance(marginals, reference.marginals.values)
            rows.append((rule, order, dt, bond or np.nan, error, seconds, discarded, name))
    except OutOfTime:
        warn(f"The study lacks the bonds from {bond or min(bonds)} on. {clock.late}", AccuracyWarning)
    columns = ["truncation", "order", "dt", "bond", "error", "seconds", "discarded_weight", "method"]
    table = pd.DataFrame(rows, columns=columns).assign(reference=reference.method, reference_error=reference.error)
    table["method"] = table.pop("method")  # Last, so that the other columns keep their places.
    table = table.sort_values(["method", "truncation", "order", "dt"], kind="stable", ignore_index=True)
    table.attrs.update(reference.accuracy.attrs)
    return table


@shows_progress
def bond_needed(
    model: Model,
    graph: Any,
    initial: Any,
    times: float | Iterable[float],
    *,
    tol: float = 1e-3,
    truncation: str = "covariance",
    method: str = "tebd",
    max_bond: int = 64,
    weight: str | None = "weight",
    time_limit: float | None = None,
    progress: Reporter = None,
) -> float:
    """The least of the bonds 1, 2, 3, 4, 6, 8, 12, … from which on truncation costs no probability more than `tol`.

    Trials at one step are compared with the first whose bond has stopped mattering, so the step's error is left out.
    The answer is inf if `max_bond` or the time is not enough to tell. `method` is the engine.
    """
    options = Options.among(locals())
    problem, clock = pose(model, graph, initial, times, weight, None), Clock(options.time_limit, progress)
    if "max_bond" not in (engine := _engine(method, problem)).options:
        raise InputError(f"{setting('method', method)} truncates nothing, so it needs no bond. Leave it out.")
    if "truncation" not in engine.options and options.truncation != TRUNCATIONS[0]:
        raise InputError(f"{setting('method', method)} has a rule of its own. Leave out {named('truncation')}.")
    if problem.terms.space.n == 1:
        return 1
    laid_out = functools.cache(functools.partial(_laid_out, problem, method))
    bonds = [bond for bond in _NEEDED_BONDS if bond <= (options.max_bond or bond)]

    @functools.cache
    def at(rule: str, bond: int) -> Floats:
        with clock.enforced():
            return _timed(laid_out(rule), bond, _usual_step(problem), clock)[0]

    try:
        for count, bond in enumerate(bonds):
            changes = [
                _distance(at(TRUNCATIONS[0], bond), at(TRUNCATIONS[0], below))
                for below in bonds[max(count - 2, 0) : count]
            ]
            settled = len(changes) == 2 and changes[0] < options.tol and changes[1] < options.tol / 5
            if settled or bond >= full_bond(problem.terms.space.n, problem.terms.space.d):
                break
        else:
            return np.inf
        reference, needed = at(TRUNCATIONS[0], bond), np.inf
        for tried in bonds:
            if _distance(at(options.truncation, tried), reference) > options.tol:
                needed = np.inf
            elif (needed := min(needed, tried)) < tried and tried >= bond:
                break
        return needed
    except OutOfTime:
        warn(f"The bond needed is not known. {clock.late}", AccuracyWarning)
        return np.inf


def _usual_step(problem: Problem) -> float:
    return float(f"{0.25 / (problem.terms.rate_scale or 1.0):.1g}")


def _require_a_cut(problem: Problem) -> None:
    if problem.terms.space.n == 1:
        raise InputError("One node has no bond to study. Give a network of two or more.")


def _listed(given: Any, name: str, check: Callable[[Any], Any]) -> list[Any]:
    if not (values := list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]):
        raise InputError(f"{name} is {show(given)}. List one or more.")
    return list(dict.fromkeys(map(check, values)))


def _orders(problem: Problem, given: Any) -> dict[str, Ints | None]:
    n, nodes = problem.terms.space.n, problem.terms.space.nodes
    if isinstance(given, Mapping) and given:
        return {str(name): checked_order(order, nodes) for name, order in given.items()}
    names = _listed(given, "orders", lambda name: as_choice(name, "An order", ORDERS))
    known = dict(zip(ORDERS, (None, np.arange(n), np.random.default_rng(0).permutation(n)), strict=True))
    return {name: known[name] for name in names}


def _engine(name: Any, problem: Problem) -> Method:
    """A method that makes plain trials."""
    if not (isinstance(name, str) and name in EVOLVE and "dt" in EVOLVE[name].options):
        as_choice(name, "The engine to study", [each.name for each in EVOLVE.values() if "dt" in each.options])
    EVOLVE.require(name, Evolution(problem).needs)
    return EVOLVE[name]


def planned(
    methods: Iterable[str], bonds: Iterable[int], rules: Iterable[str], orders: Iterable[str], steps: Iterable[float]
) -> list[Setting]:
    """The combinations that each engine takes, the smallest bonds first."""
    settings = []
    for name in methods:
        takes = EVOLVE[name].options
        own_bonds: Iterable[int | None] = bonds if "max_bond" in takes else [None]
        own = rules if "truncation" in takes else [OWN_RULE], orders if "order" in takes else ORDERS[:1]
        settings += [Setting(*each) for each in itertools.product(own_bonds, [name], *own, steps)]
    return sorted(dict.fromkeys(settings), key=lambda each: each.bond or 0)


def _laid_out(problem: Problem, method: str, rule: str) -> Discretisation:
    """For plain trials."""
    options = Options(method, dt=_usual_step(problem), truncation=TRUNCATIONS[0] if rule == OWN_RULE else rule)
    job = EVOLVE[method].prepare(Evolution(problem), options, Context(ReplayClock()))
    assert isinstance(job, ControlledJob)
    return job.discretisation


def _timed(laid_out: Discretisation, bond: int, dt: float, clock: Clock) -> tuple[Floats, float, float]:
    """The marginals, which are inf if the trial diverged; its seconds; and the weight that it discarded."""
    clock.compile(laid_out.load)
    began = time.perf_counter()
    try:
        with one_blas_thread():
            trial = plain_trial(laid_out, Options(max_bond=bond, dt=dt), clock)
    except DivergenceError:
        return np.full(1, np.inf), time.perf_counter() - began, np.inf
    if not trial.whole:
        raise OutOfTime
    return trial.compared, time.perf_counter() - began, float(trial.worst.discarded)


def _distance(first: Floats, second: Floats) -> float:
    return float(np.abs(first - second).max()) if np.isfinite(first).all() else np.inf
