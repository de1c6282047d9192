"""The start of a path, drawn at a cost that leaves out the nodes which are certain and quiet."""

from typing import NamedTuple

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.solvers.sampling.chain import Chain, is_quiet
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.starts import Start


class Starts(NamedTuple):
    """Every node is in its stage of `usual`, but that each of `uncertain` is drawn from its row of `cumulative`.

    `busy` lists the others that are not quiet. If `sources` holds cumulative chances by node, one node is then put in
    the stage `source`. If `given` has rows, they are the starts instead, one for each path.
    """

    usual: Ints
    busy: Ints
    uncertain: Ints
    cumulative: Floats
    sources: Floats
    source: int
    given: Ints


def build_starts(start: Start, chain: Chain) -> Starts | None:
    """None if the nodes depend on each other in another way than through one source."""
    storage, sources = start.state.storage, np.zeros(0)
    if start.source is None and not (isinstance(storage, MPSStorage) and storage.widest == 1):
        return None
    table = np.maximum(storage.marginals(), 0)
    if start.source is not None:
        sources = table[:, start.source].cumsum()
        table[:, start.source] = 0
    usual, is_uncertain = table.argmax(axis=1).astype(np.int16), np.count_nonzero(table, axis=1) > 1
    busy, cumulative = np.flatnonzero(~is_quiet(chain, usual) & ~is_uncertain), table[is_uncertain].cumsum(axis=1)
    drawn = np.flatnonzero(is_uncertain), cumulative / cumulative[:, -1:]
    return Starts(usual, busy, *drawn, sources, start.source or 0, np.empty((0, len(usual)), dtype=np.int16))


def given_starts(rows: Ints) -> Starts:
    nobody, given = np.zeros(0, dtype=np.int64), np.ascontiguousarray(rows, dtype=np.int16)
    return Starts(np.zeros(rows.shape[1], dtype=np.int16), nobody, nobody, np.zeros((0, 0)), np.zeros(0), 0, given)
