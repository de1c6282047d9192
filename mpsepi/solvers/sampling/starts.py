"""The start of a path, drawn at a cost that leaves out the nodes which stay in their usual, quiet stage."""

from typing import NamedTuple

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.solvers.sampling.chain import Chain, is_quiet
from mpsepi.state.starts import Start

_CERTAIN = 40.0  # The hazard of a chance of 1.


class Starts(NamedTuple):
    """Every node is in its stage of `usual`, and `busy` lists those that are not quiet there.

    Each of `uncertain` may depart from that, to a stage that is drawn from its row of `cumulative`. If `sources` holds
    cumulative chances by node, one node is then put in the stage `source`. If `given` has rows, they are the starts
    instead, one for each path.

    `departing` and each pulse's row of `pulsing` are cumulative hazards, −log(1 − chance), over `uncertain` and over
    all nodes in their usual stages. One exponential number leads from a node that moves to the next that does.
    """

    usual: Ints
    busy: Ints
    uncertain: Ints
    departing: Floats
    cumulative: Floats
    pulsing: Floats
    sources: Floats
    source: int
    given: Ints


def build_starts(start: Start, chain: Chain) -> Starts | None:
    """None if the nodes depend on each other in another way than through one source."""
    storage, sources = start.state.storage, np.zeros(0)
    if not start.is_by_node:
        return None
    table = np.maximum(storage.marginals(), 0)
    if start.source is not None:
        sources = table[:, start.source].cumsum()
        table[:, start.source] = 0
    usual, totals = table.argmax(axis=1).astype(np.int16), table.sum(axis=1)
    table[np.arange(len(usual)), usual] = 0
    uncertain = np.flatnonzero(table.any(axis=1))
    cumulative = table[uncertain].cumsum(axis=1)
    return Starts(
        usual,
        np.flatnonzero(~is_quiet(chain, usual)),
        uncertain,
        _hazards(cumulative[:, -1] / totals[uncertain]),
        cumulative / cumulative[:, -1:],
        _hazards(chain.epochs.chances * (chain.epochs.moves[:, :1] == usual)),
        sources,
        start.source or 0,
        np.empty((0, len(usual)), dtype=np.int16),
    )


def _hazards(chances: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(np.minimum(-np.log1p(-np.minimum(chances, 1)), _CERTAIN).cumsum(axis=-1))


def given_starts(rows: Ints) -> Starts:
    nobody, none, given = np.zeros(0, dtype=np.int64), np.zeros((0, 0)), np.ascontiguousarray(rows, dtype=np.int16)
    return Starts(
        np.zeros(rows.shape[1], dtype=np.int16), nobody, nobody, none.ravel(), none, none, none.ravel(), 0, given
    )
