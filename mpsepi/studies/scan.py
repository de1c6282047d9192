"""How the error depends on the bond, the step, the order of the nodes and the truncation rule."""

import functools
import itertools
import time
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mpsepi.errors import AccuracyWarning, DivergenceError, InputError, as_choice, as_count, as_number, show, warn
from mpsepi.generator.compiled import checked_order
from mpsepi.machine import Floats, Ints, one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Context
from mpsepi.runs.options import TRUNCATIONS, Options
from mpsepi.runs.problem import Problem, pose
from mpsepi.solvers.choice import forecast_seconds
from mpsepi.solvers.control.job import plain_trial
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.evolve import run_of
from mpsepi.solvers.table import EXACT, MPS
from mpsepi.solvers.tebd.discretisation import TEBD
from mpsepi.state.mps.working import full_bond

ORDERS = ("chosen", "given", "random")
_EXACT_SECONDS = 120.0
_NEEDED_BONDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)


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
    """
    options, problem = Options.among(locals()), pose(model, graph, initial, times, weight, None)
    _require_a_cut(problem)
    bonds = _listed(bonds, "bonds", lambda bond: as_count(bond, "A bond"))
    rules = _listed(truncations, "truncations", lambda rule: as_choice(rule, "A truncation", TRUNCATIONS))
    steps = [_usual_step(problem) * factor for factor in (2, 0.5)] if dts is None else dts
    steps, named = _listed(steps, "dts", lambda dt: as_number(dt, "A step", positive=True)), _orders(problem, orders)
    clock, rows = Clock(options.time_limit, progress), []
    seconds = forecast_seconds(EXACT, Evolution(problem), options.tol, Context(clock))
    method = EXACT if seconds < min(_EXACT_SECONDS, clock.left / 2) else MPS
    clock.task = "the reference"
    with clock.within(clock.left / 2):
        reference = run_of(problem, replace(options, method=method.name), Context(clock), argument=None)
    if len(reference.times) < len(problem.times):
        raise InputError(f"The reference did not reach the last time. {clock.late}")
    laid_out = functools.cache(lambda name, rule: _laid_out(replace(problem, order=named[name]), rule))
    try:
        for bond, rule, name, dt in itertools.product(sorted(bonds), rules, named, steps):
            clock.task = f"{rule}, {name} order"
            with clock.enforced():
                marginals, seconds, discarded = _timed(laid_out(name, rule), bond, dt, clock)
            rows.append((rule, name, dt, bond, _distance(marginals, reference.marginals.values), seconds, discarded))
    except OutOfTime:
        warn(f"The study lacks the bonds from {bond} on. {clock.late}", AccuracyWarning)
    table = pd.DataFrame(rows, columns=["truncation", "order", "dt", "bond", "error", "seconds", "discarded_weight"])
    table = table.assign(reference=reference.method, reference_error=reference.error)
    table = table.sort_values(["truncation", "order", "dt"], kind="stable", ignore_index=True)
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
    max_bond: int = 64,
    weight: str | None = "weight",
    time_limit: float | None = None,
    progress: Reporter = None,
) -> float:
    """The least of the bonds 1, 2, 3, 4, 6, 8, 12, … from which on truncation costs no probability more than `tol`.

    Trials at one step are compared with the first whose bond has stopped mattering, so the step's error is left out.
    The answer is inf if `max_bond` or the time is not enough to tell.
    """
    options = Options.among(locals())
    problem, clock = pose(model, graph, initial, times, weight, None), Clock(options.time_limit, progress)
    if problem.terms.space.n == 1:
        return 1
    laid_out = functools.cache(functools.partial(_laid_out, problem))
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


def _laid_out(problem: Problem, rule: str) -> TEBD:
    """For plain trials."""
    return TEBD(Evolution(problem), Options(dt=_usual_step(problem), truncation=rule))


def _timed(tebd: TEBD, bond: int, dt: float, clock: Clock) -> tuple[Floats, float, float]:
    """The marginals, which are inf if the trial diverged; its seconds; and the weight that it discarded."""
    clock.compile(tebd.load)
    began = time.perf_counter()
    try:
        with one_blas_thread():
            trial = plain_trial(tebd, Options(max_bond=bond, dt=dt), clock)
    except DivergenceError:
        return np.full(1, np.inf), time.perf_counter() - began, np.inf
    if not trial.whole:
        raise OutOfTime
    return trial.compared, time.perf_counter() - began, float(trial.worst.discarded)


def _distance(first: Floats, second: Floats) -> float:
    return float(np.abs(first - second).max()) if np.isfinite(first).all() else np.inf
