"""Questions about the end of an outbreak, for which the horizon is doubled until it is long enough."""

import functools
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import integrate

from mpsepi.errors import AccuracyWarning, InputError, as_probability, warn
from mpsepi.generator.mpo import mpo_tensors
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.model.extinction import dormant_compartments
from mpsepi.model.labels import Space
from mpsepi.progress import Reporter, shows_progress
from mpsepi.solvers.clock import Clock
from mpsepi.solvers.evolve import solve
from mpsepi.solvers.problem import (
    Options,
    Problem,
    Watch,
    checked_method,
    checked_options,
    checked_rtol,
    pose_steady,
    warn_of_inherited_error,
)
from mpsepi.solvers.run import Run
from mpsepi.state import sums
from mpsepi.state.base import State
from mpsepi.state.core import Measured
from mpsepi.state.counts import as_reported

_MOST_DOUBLINGS = 14
_NOISE = 1e-13  # Of the expected number of active nodes.
_LATER = 1.25
_SCOUT_BOND = 12
_PANEL = 8  # Intervals, an even number so that every other one makes a coarser rule.
_TOO_LONG = "The outbreak lasts too long for its rates."


class _Ending:
    """`dormant` marks the compartments in which all nodes are once the outbreak is over."""

    def __init__(self, problem: Problem, options: Options, active: Compartments | None, progress: Any) -> None:
        checked_method(options.method, ("mps", "exact"))
        self._model, self.options = problem.model, checked_options(options)
        self.problem = replace(problem, model=problem.model.expanded(), lumping=None)
        self.clock = Clock(self.options.time_limit, progress)
        self.dormant = self.marks(dormant_compartments(problem.model, active))
        self._mpo = functools.cache(lambda sites: mpo_tensors(problem.terms, np.array(sites)))
        warn_of_inherited_error(problem, self.options.tol)
        if not problem.terms.lead_into(self.dormant):
            raise InputError("No reaction ends the outbreak, so it goes on for ever. Use evolve with a late time.")

    def marks(self, compartments: Compartments) -> Floats:
        """1 for each of their stages."""
        chosen = Space(self.problem.space.nodes, self._model.compartments).chosen(compartments, "compartment")
        counts = list(map(len, self._model.stages.values()))
        return np.repeat(np.isin(np.arange(len(counts)), chosen), counts).astype(float)

    def run(self, times: Any, watch: Watch | None, **changes: Any) -> Run:
        problem = replace(self.problem, times=np.array(times, dtype=float), watch=watch)
        return solve(problem, replace(self.options, **changes), self.clock, quiet=True)

    @property
    def longest_stay(self) -> float:
        """The longest mean time for which a node that can leave an active compartment on its own stays there."""
        leaving = np.zeros((self.problem.terms.space.n, len(self.dormant)))
        for term in self.problem.terms.own:
            leaving[term.nodes[:, 0], term.before[0]] += term.rates * (1 - self.dormant[term.before[0]])
        return float(1 / leaving[leaving > 0].min(initial=np.inf))

    def still_active(self, state: State) -> float:
        """The expected number of active nodes, which bounds the chance of any and has no cancellation."""
        return float((state._marginals() @ (1 - self.dormant)).sum())

    def survival(self, state: State) -> Floats:
        """The chance that the outbreak goes on, and how fast that falls."""
        bra, train = [self.dormant[None, :, None]] * state.space.n, state._train()
        table, log_size = sums.sandwich(bra, self._mpo(tuple(state._sites().tolist())), train)
        over = state._count_chances(np.arange(state.space.n), 1 - self.dormant)
        return np.array([over[1:].sum(), table[0].sum() * np.exp(log_size)])


@shows_progress
def final_size(
    model: Model,
    graph: Any,
    initial: Any,
    *,
    tol: float = 1e-3,
    smallest: float | None = None,
    rtol: float = 1e-2,
    compartment: Compartments | None = None,
    nodes: Iterable[Hashable] | None = None,
    active: Compartments | None = None,
    method: str = "mps",
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    progress: Reporter = None,
) -> xr.DataArray:
    """The distribution of the number of nodes that the outbreak has reached once it is over.

    It is laid out as `State.count_distribution`, with the attributes `converged` and `time`, the horizon. Every entry
    is within `tol`, and those above `smallest` are within `rtol` of their size. All else is as in `evolve`.

    Args:
        compartment: Where the nodes counted end up: by default, anywhere but in the starting compartment.
        nodes: Count only these.
        active: The compartments that keep the outbreak going: by default, those that infect or may come to.
    """
    problem = pose_steady(model, graph, initial, 0, weight, None, stages=True)
    ending = _Ending(problem, Options(method, tol, max_bond, time_limit), active, progress)
    start, tol = ending.problem.start.state, ending.options.tol
    marks = ending.marks(
        [name for name in model.compartments if name != model.default] if compartment is None else compartment
    )
    for term in ending.problem.terms.all:
        if (marks[list(term.before)] > marks[list(term.after)]).any() and compartment is None:
            raise InputError(
                f'By "{term.reaction}" a node can come back, so the end does not show who was reached. For such a '
                "model, use extinction_time or quasi_stationary."
            )
        if ending.dormant[list(term.before)].all() and (marks[list(term.before)] != marks[list(term.after)]).any():
            raise InputError(f'By "{term.reaction}" the count changes after the outbreak is over. Use evolve.')
    numbers = start._numbers(nodes)
    spared = float((start._marginals()[numbers] @ (marks * ending.dormant)).sum())
    if spared > 0 and compartment is None and not isinstance(initial, State):
        warn(
            f"The final size includes those who start out immune, {spared:.3g} on average. To leave them out, list "
            "the others as nodes. To count them, name the compartment."
        )

    def sizes(state: State) -> Floats:
        return state._count_chances(numbers, marks)

    rtol = checked_rtol(rtol)
    floor = tol if smallest is None else min(tol, rtol * max(as_probability(smallest, "smallest"), 1e-100))
    relative = 0.0 if smallest is None else rtol / 3
    watch = Watch({"the final size": sizes}, relative, floor / 3, most=tol / 3, negligible=smallest or 0.0)
    horizon = _horizon(ending, max(floor / 10, _NOISE / 3))
    for _ in range(_MOST_DOUBLINGS):
        run = ending.run([horizon, horizon := _LATER * horizon], watch)
        before, last = run.state(run.times[0]), run.state(run.times[-1])
        (values, errors), left = last._estimate(sizes), sum(map(abs, last._estimate(ending.still_active)))
        # Rounding hides how much less it is, but the last stretch of time changed more than the rest.
        if left < _NOISE:
            left = np.minimum(left, np.abs(values - before._estimate(sizes)[0]))
        if not run.converged or (left <= watch.allowed(values, 0.0)).all():
            break
    errors = errors + left
    result = as_reported(values, errors, floor / 3, "count", range(len(values)), "probability")
    converged = bool((errors <= 3 * watch.allowed(values, 0.0)).all())
    if not converged:
        warn(f"The final size is not within its tolerance. {run.advice or _TOO_LONG}", AccuracyWarning)
    return result.assign_attrs(converged=converged, time=float(horizon))


def _horizon(ending: _Ending, enough: float) -> float:
    """A time by which few enough nodes are active, from cheap plain passes."""
    pace, cheap = ending.problem.terms.pace, ending.options.method == "mps"
    changes = {"dt": 1 / pace, "max_bond": _SCOUT_BOND} if cheap else {}
    uncut, horizon = Watch({}, 0.0, None), 8 / pace  # A cutoff would leave a residue that never recovers.
    for _ in range(_MOST_DOUBLINGS):
        try:
            run = ending.run(horizon * np.arange(4, 9) / 8, uncut, **changes)
        except ArithmeticError:
            break
        left = np.array([ending.still_active(run.state(time)) for time in run.times])
        if (left <= enough).any():
            return float(run.times[np.argmax(left <= enough)])
        if left[0] / 2 < left[-1] < 1e-10:  # It has sunk into rounding.
            return float(run.times[0])
        if ending.clock.left < ending.clock.limit / 2:
            break
        horizon *= 2
    return horizon


@shows_progress
def extinction_time(
    model: Model,
    graph: Any,
    initial: Any,
    *,
    rtol: float = 1e-2,
    active: Compartments | None = None,
    method: str = "mps",
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    progress: Reporter = None,
) -> Measured:
    """The mean time until the outbreak is over, within the relative error `rtol`. It has an absolute `error`.

    The chance of survival is integrated until it is negligible, or falls at a settled rate. An outbreak that dies out
    too rarely to resolve gives NaN and a warning. The other arguments are those of `final_size`.
    """
    problem = pose_steady(model, graph, initial, 0, weight, None, stages=True)
    rtol = checked_rtol(rtol)
    ending = _Ending(problem, Options(method, rtol, max_bond, time_limit), active, progress)
    if not (at_first := ending.survival(problem.start.state)[0]) > 0:
        return Measured.of(0.0, 0.0)
    watch = Watch({"survival": ending.survival}, rtol / 8, at_first * rtol * 1e-3)
    first, panels, mean, error = 1 / problem.terms.pace, 4, np.nan, np.inf
    while panels < 4 + _MOST_DOUBLINGS:
        edges = np.append(0.0, first * 2.0 ** np.arange(panels))
        times = np.append(np.linspace(edges[:-1], edges[1:], _PANEL, endpoint=False).T, edges[-1])
        run = ending.run(times, watch)
        if len(run.times) < len(times) or run.error == 1:
            break
        values, errors = np.transpose([run.state(time)._estimate(ending.survival) for time in times], (1, 2, 0))
        mean, parts = _integrated(times, values, errors, ending.longest_stay)
        if (error := sum(parts)) <= rtol * mean:
            return Measured.of(mean, error)
        if not run.converged:
            break
        if parts[0] < max(parts):
            if watch.atol is not None and watch.atol < 1e-16:
                break
            watch = replace(watch, rtol=watch.rtol / 2, atol=(watch.atol or 0.0) * 1e-3)
        else:
            panels += 1
    warn(f"The mean time to extinction is not within rtol={rtol:g}. {run.advice or _TOO_LONG}", AccuracyWarning)
    return Measured.of(mean, error) if error < mean / 2 else Measured.of(np.nan, None)


def _integrated(times: Floats, values: Floats, errors: Floats, stay: float) -> tuple[float, tuple[float, float]]:
    """The mean, with the errors of its horizon and of all else. `values` are the survival and its fall, by time.

    A few outbreaks may hide in the slowest stage, whose mean time is `stay`, behind the many that end sooner.
    """
    (alive, falling), (alive_error, falling_error) = values, errors
    areas, roughness = [0.0], 0.0
    for first in range(0, len(times) - 1, _PANEL):
        part, slopes, step = (
            alive[first : first + _PANEL + 1],
            falling[[first, first + _PANEL]],
            times[first + 1] - times[first],
        )
        # The trapezium rule with the exact slopes at both ends is of fourth order, and two steps give the sixth.
        fine, coarse = (
            integrate.trapezoid(part[::k], dx=k * step) + (k * step) ** 2 * (slopes[1] - slopes[0]) / 12 for k in (1, 2)
        )
        areas.append(areas[-1] + fine + (fine - coarse) / 15)
        roughness += abs(fine - coarse) / 15
    others = roughness + float(integrate.trapezoid(alive_error, times))
    if alive[-1] <= 2 * alive_error[-1]:  # What is left cannot be seen, and may last as long again.
        return areas[-1], (0.0, others + 3 * alive_error[-1] * max(times[-1], stay))
    if falling[-1] <= 2 * falling_error[-1]:
        return np.nan, (0.0, np.inf)
    rest, earlier = (alive[k] ** 2 / falling[k] if falling[k] > 0 else np.inf for k in (-1, -1 - _PANEL))
    drift = min(abs(areas[-1] + rest - areas[-2] - earlier), 10 * rest) + max(alive[-1] * stay - rest, 0.0)
    return areas[-1] + rest, (
        drift,
        others + rest * (2 * alive_error[-1] / alive[-1] + falling_error[-1] / falling[-1]),
    )
