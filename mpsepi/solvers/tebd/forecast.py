"""What a run will cost: by a rule of thumb, good to an order of magnitude, or from its first attempts.

For the rule, the bond that a cut needs grows with its *boundary*: the number of nodes on one side that interact
appreciably with the other. A short run of the sampler says where the epidemic goes, so that a wide but idle region
counts for little.
"""

import contextlib
import time
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.machine import Floats, cores
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.solvers.control.bond_predictor import last_bond
from mpsepi.solvers.control.refinement import SHARE_FOR_STEP, Controller
from mpsepi.solvers.sampling.gillespie import Sampler, runs_needed
from mpsepi.solvers.tebd.engine import TEBD, update_seconds
from mpsepi.state.mps.working import full_bond

_PILOT_RUNS, _PILOT_TIMES, _PILOT_SECONDS = 400, 8, 1.0
_FEWEST_PILOT_RUNS, _SHARE_FOR_PILOT = 20, 0.05
_BOUNDARY_A_RANK, _MOST_NODES_FOR_RANK = 4.0, 1000
_WIDE_BOUNDARY = 3.0
_LARGEST_BOND = 10_000
_SHARE_FOR_FORECAST, _NO_WAIT = 1 / 3, 3.0  # Seconds.
_USE_OF_TWO_CORES = 1.7
_CONTROL_FACTOR = 1.5  # The time of all passes on two cores, over the finest pass's.


@dataclass(frozen=True)
class Pilot:
    """Sampled marginals at even times up to the last."""

    marginals: Floats
    runs: int
    seconds_a_run: float

    def runs_for(self, tol: float) -> float:
        return runs_needed(
            self.marginals if self.runs >= _FEWEST_PILOT_RUNS else np.full_like(self.marginals, 0.5), tol
        )


@dataclass(frozen=True)
class Forecast:
    """`steps` and `bond` are those of the finest pass. `is_wide` blames the network, not the length of the run."""

    seconds: float
    steps: float
    bond: int
    is_wide: bool
    tried: bool = False


def pilot_seconds(budget: float) -> float:
    """What a pilot may take of the time that a call has."""
    return min(_PILOT_SECONDS, _SHARE_FOR_PILOT * budget)


def pilot_sample(problem: Problem, budget: float) -> Pilot | None:
    """None if not even one path finishes soon."""
    times = problem.times[-1] * np.arange(1, _PILOT_TIMES + 1) / _PILOT_TIMES
    sampler = Sampler(replace(problem, times=times), 0, Clock(pilot_seconds(budget), None))
    with contextlib.suppress(OutOfTime):
        sampler.run_until(_PILOT_RUNS)
    return Pilot(sampler.reported / sampler.paths, sampler.runs, sampler.seconds_a_run) if sampler.runs else None


def forecast_mps(tebd: TEBD, options: Options, pilot: Pilot | None) -> Forecast:
    """Without a pilot every node counts as fully active, which gives the higher figure."""
    boundary, digits = boundaries(tebd, pilot), -np.log10(options.tol)
    widest = _bond_needed(
        min(float(boundary.max()), _BOUNDARY_A_RANK * _rank_across(tebd, int(boundary.argmax()))), digits
    )
    if options.dt is not None:  # No cutoff keeps a plain pass's bonds small.
        widest, steps, passes = 3 * widest, float(tebd.schedule.steps_for(options.dt).sum()), 1.0
    else:
        steps = float(tebd.coarsest.sum() * 2**tebd.first_level * max(1.0, 10 ** ((digits - 4) / 4)))
        passes = _CONTROL_FACTOR
    # The cutoff is tight, so a bond fills up wherever much happens at all.
    bonds = 1 + min(widest, options.max_bond or _LARGEST_BOND) * np.minimum(30 * boundary, 1.0) ** 0.25
    nearest_end = np.minimum(np.arange(1, tebd.n), np.arange(tebd.n - 1, 0, -1))
    bonds = np.minimum(bonds, float(tebd.d) ** np.minimum(nearest_end, 20)).clip(1, options.max_bond or _LARGEST_BOND)
    a_step = float(tebd.updates_by_bond @ update_seconds(tebd.d, bonds)) + 3e-5
    is_wide = boundary.max() > _WIDE_BOUNDARY or tebd.updates > 100 * tebd.n
    return Forecast(passes * steps * a_step, steps, int(np.ceil(bonds.max())), bool(is_wide))


def forecast_within(tebd: TEBD, options: Options, budget: float) -> Forecast:
    """A pilot is sampled only if the higher figure is above the `budget`."""
    forecast = forecast_mps(tebd, options, None)
    if forecast.seconds <= budget:
        return forecast
    return forecast_mps(tebd, options, pilot_sample(tebd.problem, budget))


def forecast_from_attempts(controller: Controller, allowed: float, rough: Forecast) -> Forecast:
    """Advance for about `allowed` seconds at most. The `rough` forecast stands if that shows too little.

    Small bonds say little about large ones, so attempts go on while they are cheap beside what is forecast.
    """
    began, forecast = time.perf_counter(), rough
    while not controller.ended:
        worthwhile = _SHARE_FOR_FORECAST * forecast.seconds if forecast.tried else np.inf
        if time.perf_counter() - began + controller.next_seconds >= min(allowed, max(worthwhile, _NO_WAIT)):
            break
        controller.advance()
        forecast = _extrapolated(controller, time.perf_counter() - began, rough)
    return forecast


def _extrapolated(controller: Controller, spent: float, rough: Forecast) -> Forecast:
    outcome, tebd, tol = controller.outcome(), controller.tebd, controller.options.tol
    if not outcome.estimates:
        return rough
    last = outcome.estimates[-1]
    steps, bond = float(last.fine.steps.sum()), last.fine.limit.max_bond
    if last.error <= tol:
        return Forecast(spent, steps, int(last.fine.bonds.max()), rough.is_wide, True)
    # Halving the step cuts its error 16 times, and at so small a bond that error is overstated.
    finer = 2.0 ** max(0, np.ceil(np.log(last.step_error / SHARE_FOR_STEP / tol) / np.log(16) - 0.25))
    needed = last_bond(last, max(tol - last.step_error / finer**4, tol / 2)) if last.fine.saturated else bond
    if needed is None:
        return rough
    needed = min(needed, controller.options.max_bond or _LARGEST_BOND, full_bond(tebd.n, tebd.d))
    growth = finer * float(update_seconds(tebd.d, needed) / update_seconds(tebd.d, bond))
    seconds = max(outcome.seconds * growth / min(cores(), _USE_OF_TWO_CORES), spent + controller.next_seconds)
    return Forecast(seconds, steps * finer, int(needed), rough.is_wide, True)


def _rank_across(tebd: TEBD, cut: int) -> float:
    """Many nodes that all act alike across a cut, as in a complete graph, cost little more than one."""
    if tebd.n > _MOST_NODES_FOR_RANK:
        return np.inf
    block = tebd.problem.terms.coupling[tebd.order[: cut + 1]][:, tebd.order[cut + 1 :]]
    return float(np.linalg.matrix_rank(block.toarray()))


def _bond_needed(boundary: float, digits: float) -> float:
    """Fitted to the bonds at which paths, ladders, trees, grids and real networks converged."""
    return float(4 * digits * np.sqrt(boundary) * np.exp(min(boundary / 8, 10)))


def boundaries(tebd: TEBD, pilot: Pilot | None) -> Floats:
    """For each cut, the smaller of its two sides' boundaries. A node counts by its contacts across, up to 1."""
    sites, span = tebd.gates.sites, float(tebd.problem.times[-1])
    uncertain = np.ones((1, tebd.n))
    if pilot is not None and pilot.runs >= _FEWEST_PILOT_RUNS:
        uncertain = 2 * (1 - pilot.marginals.max(axis=2))[:, tebd.order]
    contacts = tebd.rates * span * np.sqrt(uncertain[:, sites[:, 0]] * uncertain[:, sites[:, 1]]).mean(axis=0)
    sides = []
    for end in (0, 1):
        # Each node's longest edges first: they are the last to stop crossing as the cut moves away from it.
        by_node = np.lexsort((sites[:, 0] - sites[:, 1], sites[:, end]))
        own, nodes = np.minimum(contacts[by_node], 1.0), sites[by_node, end]
        before = own.cumsum() - own
        before -= before[np.searchsorted(nodes, nodes)]
        counted = np.empty(len(own))
        counted[by_node] = np.clip(1 - before, 0, own)
        sides.append(tebd.across_cuts(counted))
    return np.asarray(np.minimum(*sides).clip(0))
