"""Which other method to name when one refuses or falls short: only one that is forecast to answer the same call."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from mpsepi.errors import InputError, TooCostly
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.run import Solution
from mpsepi.system.deadline import check_deadline

_LOOSEST = 0.1


@dataclass(frozen=True)
class Advice:
    """`seconds[method]()` is a forecast for `tol`. The first within the time limit is named, as `argument`."""

    seconds: Mapping[str, Callable[[], float]]
    tol: float
    clock: Clock
    argument: str = "method"

    def instead_of(self, *tried: str) -> str:
        """A sentence with a leading space, or nothing. "auto" has tried all but sampling."""
        tried = (*tried, "exact", "mps") if "auto" in tried else tried
        for method in (name for name in self.seconds if name not in tried):
            with contextlib.suppress(OutOfTime, InputError), self.clock.finishing():
                check_deadline()
                if (excess := self.seconds[method]() / self.clock.limit) <= 1:
                    return f' Or use {self.argument}="{method}".'
                # A sampler's time goes as 1/tol², and it is to take a quarter of the limit.
                if method == "gillespie" and (looser := 2 * self.tol * math.sqrt(excess)) <= _LOOSEST:
                    return f' Or use {self.argument}="{method}" with tol={looser:.1g}.'
        return ""

    @contextlib.contextmanager
    def on_refusal(self, method: str) -> Iterator[None]:
        try:
            yield
        except TooCostly as refusal:
            raise TooCostly(f"{refusal}{self.instead_of(method)}") from None

    def added_to(self, solution: Solution, method: str) -> Solution:
        """Only if it missed a tolerance, which a plain pass and a closure do not have."""
        if solution.shortfall is None or solution.error is None:
            return solution
        return replace(solution, shortfall=solution.shortfall + self.instead_of(method))
