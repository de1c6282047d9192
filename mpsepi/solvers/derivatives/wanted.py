"""What is differentiated by, and estimates of it all as one list of numbers, whichever method gives them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpsepi.accuracy import Kind
from mpsepi.generator.channels import ChannelTable
from mpsepi.generator.epochs import Kick
from mpsepi.machine import Floats, Ints

_SHARE_OF_COUNT, _LEAST_SCALE = 0.1, 1e-3


class Estimates(NamedTuple):
    """The errors hold all at once, and are inf if unknown. `remedy` is what to change, should they be too large."""

    values: Floats
    errors: Floats
    kind: Kind
    remedy: str | None = None


def least_scale(count: float) -> float:
    """`tol` is a share of the largest effect, unless that is tiny beside the count or beside 1."""
    return max(_SHARE_OF_COUNT * min(abs(count), 1.0), _LEAST_SCALE)


@dataclass(frozen=True)
class Wanted:
    """The list is a count, and its changes by each parameter, reaction and edge, and by a pulse on each node.

    The first generator of `table` is the problem's own. Row k of `differences` combines the generators into what
    parameter k adds to the rates. A reaction or an edge scales its channels, and `groups[channel]` has both their
    numbers, with −1 for no edge. The `kicks` come at one time.
    """

    table: ChannelTable
    differences: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    groups: Ints | None = None
    reactions: int = 0
    edges: int = 0
    kicks: tuple[Kick, ...] = ()

    @property
    def sizes(self) -> list[int]:
        return [1, len(self.differences), self.reactions, self.edges, len(self.kicks[0].chances) if self.kicks else 0]

    def parts(self, values: Floats) -> list[Floats]:
        """Views of the five."""
        return np.split(values, np.cumsum(self.sizes)[:-1])

    def scales(self, values: Floats) -> Floats:
        """The largest of each kind. Parameters and reactions are of one kind."""
        kinds, largest = np.repeat([0, 1, 1, 2, 3], self.sizes), np.full(4, least_scale(values[0]))
        np.maximum.at(largest, kinds, np.nan_to_num(np.abs(values)))
        return largest[kinds]
