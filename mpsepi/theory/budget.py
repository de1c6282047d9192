"""Whether a subgraph series can be finished, judged from the growth of its first orders."""

import math
from dataclasses import dataclass

from mpsepi.errors import InputError, duration
from mpsepi.machine import free_memory
from mpsepi.runs.clock import DEFAULT_TIME_LIMIT

_SECONDS_AN_EDGE = 1.2e-7
_ALWAYS_TRIED = 3e6  # Edges followed. Up to here a forecast is poor, and the work is cheap.


@dataclass
class Budget:
    nodes: int
    order: int
    is_tree: bool
    _last_diagrams: int = 1
    _followed: int = 0

    def check(self, power: int, diagrams: int, edges: int) -> None:
        """Call before `edges` are followed out of `diagrams`, to make the terms of this power."""
        growth, self._last_diagrams = diagrams / self._last_diagrams, diagrams
        self._followed += edges
        if self._followed <= _ALWAYS_TRIED:
            return
        count, seconds, memory = float(diagrams), 0.0, free_memory()
        for later in range(power, self.order + 1):
            if later > power:  # The last order needs only the diagrams with one or two blue nodes.
                count = min(count * (growth if later < self.order else math.sqrt(growth)), self._most_diagrams(later))
            width = min(later, self.nodes)
            seconds += _SECONDS_AN_EDGE * count * edges / diagrams * width / min(power, self.nodes)
            if seconds > DEFAULT_TIME_LIMIT:
                raise self._refusal(later, f"take about {duration(seconds)}")
            if later > power and (size := count * (150 + 30 * width)) > memory:
                raise self._refusal(later, f"need {size / 2**30:.3g} GiB of memory, with {memory / 2**30:.3g} GiB free")

    def _most_diagrams(self, power: int) -> float:
        if self.is_tree:
            return self.nodes
        return min(sum(math.comb(self.nodes - 1, size) * 2**size for size in range(power)), 1e300)

    def _refusal(self, power: int, cost: str) -> InputError:
        return InputError(
            f"order is {self.order}, and on this network the diagrams up to order {power} would {cost}. "
            f"Give an order below {power}, or use evolve."
        )
