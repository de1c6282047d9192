"""The final size and the time of extinction by sampling: each path is followed until its outbreak is over."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
import xarray as xr

from mpsepi.accuracy import Accuracy
from mpsepi.errors import TooCostly, counted, duration, named
from mpsepi.longrun.horizon import Epidemic
from mpsepi.longrun.lifetime import Lifetimes
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import marked
from mpsepi.runs.clock import OutOfTime
from mpsepi.runs.problem import Watch
from mpsepi.solvers.control.sample_count import sample_to_tolerance
from mpsepi.solvers.sampling.simulation import Drawn, Request, Simulation, own_seed
from mpsepi.solvers.sampling.workers import Workers
from mpsepi.state.core import Measured
from mpsepi.state.observables.counts import as_reported
from mpsepi.state.sampled.errors import frequency_errors
from mpsepi.state.sampled.samples import unpack
from mpsepi.state.sampled.storage import RISK
from mpsepi.state.starts import Start, from_table

_NEVER = np.array([1e300])
_FIRST_RUNS, _PILOT_RUNS = 1000, 4
_LIFETIME_RUNS = 200
_MOST_FOR_BOUND = 300  # Nodes.
_DEVIATIONS, _MISSED = float(-scipy.special.ndtri(RISK / 2)), -math.log(RISK / 2)


class _Endings:
    """A sampler for `sample_to_tolerance`. A subclass adds up paths, and says by what factor its error is too large."""

    growth = 100.0
    tolerance = "tol"  # The argument.

    def __init__(self, epidemic: Epidemic, start: Start, outputs: int, runs: int | None) -> None:
        self._epidemic, self.runs, self.wanted = epidemic, 0, runs or _FIRST_RUNS
        self._simulation = Simulation(replace(epidemic.problem, start=start), own_seed(epidemic.options.seed))
        epidemic.clock.compile(self._simulation.load)
        self._workers = Workers(self._simulation, epidemic.context.workers, epidemic.context.scheduler)
        self._most = runs
        self._request, self._seconds_a_run = Request(_NEVER, np.inf, outputs, active=epidemic.inactive == 0), 0.0

    def _add(self, drawn: Drawn) -> None:
        raise NotImplementedError

    @property
    def excess(self) -> float:
        raise NotImplementedError

    @property
    def error(self) -> float:
        return self.excess * self._epidemic.options.tol

    def run_until(self, runs: int) -> None:
        clock, last = self._epidemic.clock, self._simulation.border_from(runs)
        began, first, last = clock.elapsed, self.runs, min(last, self._most or last)
        with contextlib.closing(self._workers.draw(self._request, first, last, clock)) as arriving:
            for drawn in arriving:
                self._add(drawn)
                self.runs += drawn.runs
                self._seconds_a_run = (clock.elapsed - began) / (self.runs - first)

    def refusal(self, tol: float, seconds: float) -> str | None:
        """An error may fall as fast as the runs rise, so that is assumed until a fiftieth of the time is spent."""
        is_early = self.runs * self._seconds_a_run < seconds / 50 and self.runs < 50 * _FIRST_RUNS
        if (runs := self.runs * self.excess ** (1 if is_early else 2)) * self._seconds_a_run <= seconds:
            return None
        return f"The tolerance needs {runs:.1e} sampled outbreaks or more, and {duration(runs * self._seconds_a_run)}."

    def sample(self) -> str:
        """Returns what to change, should the error be too large."""
        options, clock = self._epidemic.options, self._epidemic.clock
        if options.time_limit is None and options.runs is None:
            try:
                with clock.within(seconds := clock.limit * _PILOT_RUNS / _FIRST_RUNS):
                    self.run_until(_PILOT_RUNS)
            except OutOfTime:
                raise TooCostly(
                    f"The outbreak lasts too long to be sampled to its end: {_PILOT_RUNS} took over "
                    f"{duration(seconds)}. Use quasi_stationary, or evolve with a late time."
                ) from None
        return sample_to_tolerance(self, options, clock, self.tolerance)


class _Sizes(_Endings):
    def __init__(self, epidemic: Epidemic, nodes: Ints, mask: Floats, allowed: Callable[[Floats], Floats]) -> None:
        super().__init__(epidemic, epidemic.problem.start, 1, epidemic.options.runs)
        self._nodes, self._mask, self._allowed = nodes, mask, allowed
        self.counts, self.latest = np.zeros(len(nodes) + 1, dtype=np.int64), 0.0

    def _add(self, drawn: Drawn) -> None:
        for bits, ends in zip(drawn.bits, drawn.ends, strict=True):
            rows = unpack(bits[0], self._simulation.space.n)
            np.add.at(self.counts, marked(rows, self._nodes, self._mask).sum(axis=1), 1)
            self.latest = max(self.latest, float(ends.max()))

    @property
    def estimate(self) -> tuple[Floats, Floats]:
        if not self.runs:
            return np.full(len(self.counts), np.nan), np.full(len(self.counts), np.inf)
        return self.counts / self.runs, frequency_errors(self.counts / self.runs, self.runs)

    @property
    def excess(self) -> float:
        values, errors = self.estimate
        return float((errors / self._allowed(values)).max()) if self.runs else np.inf


def sampled_final_size(epidemic: Epidemic, nodes: Ints, mask: Floats, watch: Watch) -> xr.DataArray:
    """The watch allows a third of each entry's tolerance."""
    sizes = _Sizes(epidemic, nodes, mask, lambda values: 3 * watch.allowed(values, 0.0))
    remedy, advice = sizes.sample(), None
    if not (converged := sizes.excess <= 1):
        advice = f"The final size is not within its tolerance after {counted(sizes.runs, 'run')}. {remedy}"
    values, errors = sizes.estimate
    accuracy = Accuracy.from_stated("statistical", float(errors.max()), advice)
    result = as_reported(values, errors, 0, "count", range(len(values)), "probability")
    return result.assign_attrs(converged=converged, time=sizes.latest, runs=sizes.runs, **accuracy.attrs)


class _Durations(_Endings):
    """What no path has shown may outlast the longest one by `longest`, on average."""

    tolerance = "rtol"

    def __init__(self, epidemic: Epidemic, start: Start, longest: float, runs: int | None) -> None:
        super().__init__(epidemic, start, 0, runs)
        self._longest, self._sums, self.latest = longest, np.zeros(2), 0.0

    def _add(self, drawn: Drawn) -> None:
        """Path by path, so that the sums do not depend on how the paths were shared out."""
        ends = np.concatenate(drawn.ends)
        self._sums = np.vstack([self._sums, np.column_stack([ends, ends**2])]).cumsum(axis=0)[-1]
        self.latest = max(self.latest, float(ends.max()))

    @property
    def mean(self) -> Measured:
        if not self.runs or self.latest == np.inf:
            return Measured.of(np.inf if self.runs else np.nan, None)
        mean, square = self._sums / self.runs
        noise = _DEVIATIONS * math.sqrt(max(square - mean**2, 0) / self.runs)
        return Measured.of(mean, noise + _MISSED / self.runs * (self.latest + self._longest))

    @property
    def excess(self) -> float:
        """0 for an outbreak that may never end, of which there is no more to learn."""
        mean = self.mean
        return (mean.error or 0.0) / self._epidemic.options.tol / (mean or 1e-300) if np.isfinite(mean) else 0.0


def sampled_extinction_time(epidemic: Epidemic, lifetimes: Lifetimes) -> tuple[Measured, str]:
    """With the reason, should it fall short."""
    longest = _longest_lifetime(epidemic, lifetimes)
    sampler = _Durations(epidemic, epidemic.problem.start, longest or 0.0, epidemic.options.runs)
    if longest == np.inf:
        with contextlib.suppress(OutOfTime), epidemic.clock.within(_share_for_lifetime(epidemic)):
            sampler.run_until(_FIRST_RUNS)
        seen = f"{counted(sampler.runs, 'sampled outbreak')} lasted {sampler.mean:.3g} on average, but one"
        return Measured.of(np.nan, None), (
            f"{seen if sampler.runs else 'The outbreak'} may take off, and last too long to be sampled to its end. "
            f"Use quasi_stationary for the rate at which it then dies out, or raise {named('time_limit')}."
        )
    remedy = sampler.sample()
    if longest is not None:
        return (
            sampler.mean,
            f"{counted(sampler.runs, 'sampled outbreak')} lasted {sampler.mean:.4g} on average. {remedy}",
        )
    return Measured.of(sampler.mean, None), (
        "It has no error estimate: for this diagram, nothing bounds how long a rare outbreak may last."
    )


def _share_for_lifetime(epidemic: Epidemic) -> float:
    """In seconds. Without a limit of the user's, paths that take longer than this allows are too slow anyway."""
    return epidemic.clock.limit / (4 if epidemic.options.time_limit else 200)


def _longest_lifetime(epidemic: Epidemic, lifetimes: Lifetimes) -> float | None:
    """That of any configuration: inf if it is too long to sample, and None if nothing bounds it.

    With two compartments no outbreak outlasts that of the busiest start. The proved bound grows with the network.
    """
    bound, busiest, space = lifetimes.bound, lifetimes.busiest_start(), epidemic.problem.space
    if busiest is None:
        return bound if bound < np.inf else None
    if bound == np.inf or space.d == 2:
        mean = (sampler := _lifetimes_from(epidemic, busiest, _LIFETIME_RUNS)).mean
        return min(bound, mean + (mean.error or 0.0)) if sampler.runs >= _LIFETIME_RUNS else bound
    if space.n <= _MOST_FOR_BOUND:
        return bound
    # With immunity a long outbreak needs a long chain of nodes, and sources that are drawn anywhere find one.
    sparse = busiest * np.where(epidemic.inactive, 1.0, 1 / space.n)
    sampler = _lifetimes_from(epidemic, sparse / sparse.sum(axis=1, keepdims=True), _FIRST_RUNS)
    return min(bound, sampler.latest + _MISSED / max(sampler.runs, 1) * bound)


def _lifetimes_from(epidemic: Epidemic, table: Floats, runs: int) -> _Durations:
    """As many as there is time for."""
    sampler = _Durations(epidemic, from_table(table, epidemic.problem.space), 0.0, None)
    with contextlib.suppress(OutOfTime), epidemic.clock.within(_share_for_lifetime(epidemic)):
        sampler.run_until(runs)
    return sampler
