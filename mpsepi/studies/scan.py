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
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, checked_options, pose
from mpsepi.solvers.evolve import solve
from mpsepi.solvers.exact.solve import exact_fits
from mpsepi.solvers.tebd.engine import TEBD
from mpsepi.solvers.tebd.solve import plain_pass
from mpsepi.state.mps.truncation import Metric
from mpsepi.state.mps.working import full_bond

RULES = ("covariance", "svd")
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
    truncations: Iterable[str] = RULES,
    tol: float = 1e-4,
    weight: str | None = "weight",
    time_limit: float | None = None,
    progress: Reporter = None,
) -> pd.DataFrame:
    """One plain pass for each combination of settings: a row with its `error` and its `seconds`.

    `error` is the worst distance of any node's probability from the `reference`: the exact solution if that takes
    under two minutes, and else a run to `tol`. It means nothing below `reference_error`. Divergence is inf.

    Args:
        dts: The steps. By default, a half and an eighth of the fastest node's time.
        orders: Any of "chosen", "given" for that of `list(graph)`, and "random"; or a mapping from names to orders.
    """
    problem, options = (
        pose(model, graph, initial, times, weight, None),
        checked_options(Options(tol=tol, time_limit=time_limit)),
    )
    _require_a_cut(problem)
    bonds = _listed(bonds, "bonds", lambda bond: as_count(bond, "A bond"))
    rules = _listed(truncations, "truncations", lambda rule: as_choice(rule, "A truncation", RULES))
    steps = [_usual_step(problem) * factor for factor in (2, 0.5)] if dts is None else dts
    steps, named = _listed(steps, "dts", lambda dt: as_number(dt, "A step", positive=True)), _orders(problem, orders)
    clock, rows = Clock(options.time_limit, progress), []
    exact = exact_fits(problem, np.diff(problem.times, prepend=0), min(_EXACT_SECONDS, clock.left / 2))
    clock.task = "the reference"
    with clock.within(clock.left / 2):
        reference = solve(problem, replace(options, method="exact" if exact else "mps"), clock, argument=None)
    if len(reference.times) < len(problem.times):
        raise InputError(f"The reference did not reach the last time. {clock.late}")
    steppers = functools.cache(lambda name: TEBD(replace(problem, order=named[name])))
    try:
        for bond, rule, name, dt in itertools.product(sorted(bonds), rules, named, steps):
            clock.task = f"{rule}, {name} order"
            with clock.enforced():
                settings = Options(max_bond=bond, dt=dt, truncation=rule)
                marginals, seconds, discarded = _timed(steppers(name), settings, clock)
            rows.append((rule, name, dt, bond, _distance(marginals, reference.marginals.values), seconds, discarded))
    except OutOfTime:
        warn(f"The study lacks the bonds from {bond} on. {clock.late}", AccuracyWarning)
    table = pd.DataFrame(rows, columns=["truncation", "order", "dt", "bond", "error", "seconds", "discarded_weight"])
    table = table.assign(reference=reference.method, reference_error=reference.error)
    return table.sort_values(["truncation", "order", "dt"], kind="stable", ignore_index=True)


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

    Passes at one step are compared with the first whose bond has stopped mattering, so the step's error is left out.
    The answer is inf if `max_bond` or the time is not enough to tell.
    """
    options = checked_options(Options("mps", tol, max_bond, time_limit, truncation=truncation))
    problem, clock = pose(model, graph, initial, times, weight, None), Clock(options.time_limit, progress)
    if problem.terms.space.n == 1:
        return 1
    tebd, most = functools.cache(lambda: TEBD(problem)), options.max_bond or _NEEDED_BONDS[-1]
    bonds, passes = [bond for bond in _NEEDED_BONDS if bond <= most], dict[tuple[str, int], Floats]()

    def at(rule: str, bond: int) -> Floats:
        if (rule, bond) not in passes:
            with clock.enforced():
                settings = Options(max_bond=bond, dt=_usual_step(problem), truncation=rule)
                passes[rule, bond] = _timed(tebd(), settings, clock)[0]
        return passes[rule, bond]

    try:
        for count, bond in enumerate(bonds):
            changes = [_distance(at(RULES[0], bond), at(RULES[0], below)) for below in bonds[max(count - 2, 0) : count]]
            settled = len(changes) == 2 and changes[0] < options.tol and changes[1] < options.tol / 5
            if settled or bond >= full_bond(problem.terms.space.n, problem.terms.space.d):
                break
        else:
            return np.inf
        reference, needed = at(RULES[0], bond), np.inf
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


def _timed(tebd: TEBD, options: Options, clock: Clock) -> tuple[Floats, float, float]:
    """The marginals, which are inf if the pass diverged; its seconds; and the weight that it discarded."""
    clock.compile(lambda: tebd.load(Metric() if options.truncation == RULES[0] else None))
    began = time.perf_counter()
    try:
        with one_blas_thread():
            run = plain_pass(tebd, options, clock)
    except DivergenceError:
        return np.full(1, np.inf), time.perf_counter() - began, np.inf
    if not run.whole:
        raise OutOfTime
    return run.marginals, time.perf_counter() - began, float(run.discarded[-1])


def _distance(first: Floats, second: Floats) -> float:
    return float(np.abs(first - second).max()) if np.isfinite(first).all() else np.inf
