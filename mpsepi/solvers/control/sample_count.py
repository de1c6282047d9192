"""The loop of error control for a sampler: draw more paths until their error is within `tol`."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from mpsepi.errors import TooCostly, duration, named
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Watch


class Sampler(Protocol):
    """While few paths have been seen the error falls faster than their root, so `wanted` rises by `growth` at most."""

    wanted: int
    growth: float

    @property
    def runs(self) -> int: ...

    @property
    def error(self) -> float: ...

    def run_until(self, runs: int) -> None: ...

    def refusal(self, tol: float, seconds: float) -> str | None:
        """What `tol` needs, once that is known to take longer."""


def sample_to_tolerance(sampler: Sampler, options: Options, clock: Clock, argument: str = "tol") -> str:
    """Returns what to change, should the error be above `tol`, which the user has given as `argument`."""
    try:
        while True:
            clock.begin(f"sampling {sampler.wanted:,} runs", sampler.wanted - sampler.runs)
            sampler.run_until(sampler.wanted)
            if options.runs is not None or (error := sampler.error) <= options.tol:
                return f"Raise {named('runs')}, or leave it out."
            sampler.wanted = int(sampler.runs * min(1.02 * (min(error, 1.0) / options.tol) ** 2, sampler.growth)) + 1
            if options.time_limit is None and (refusal := sampler.refusal(options.tol, 1.5 * clock.limit)):
                raise TooCostly(f"{refusal} Raise {named(argument)}, or give {named('runs', 'time_limit')}.")
    except OutOfTime:
        return f"The time limit of {duration(clock.limit)} ended the sampling. Raise {named('time_limit')}."


def growth_for_watch(watch: Watch, rows: Iterable[Any]) -> tuple[float, bool]:
    """How many times the runs the watched values need, and whether that is more than a lower bound.

    It is only that for a value which is not resolved: it is taken to be as large as it can be.
    """
    growth, is_known = 0.0, True
    for row in rows:
        values, errors = np.abs(np.ravel(row)), np.ravel(np.inf if row.error is None else row.error)
        if not np.isfinite(errors).all():
            return max(growth, watch.rtol**-2), False
        short = errors > watch.allowed(values, 0.0)
        values, errors = values[short], errors[short]
        resolved = 2 * errors < values
        excess = errors / watch.allowed(np.where(resolved, values, values + errors), 0.0)
        # While nothing is seen, the bound falls as fast as the runs rise.
        needed = np.where((values == 0) & (errors * watch.rtol < (watch.atol or 0)), excess, excess**2)
        growth = max(growth, float(needed.clip(1.1).max(initial=0)))
        is_known &= bool((resolved | (errors * watch.rtol < (watch.atol or 0))).all())
    return growth, is_known
