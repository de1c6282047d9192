"""Which nodes depend on each other: through an edge at any time, through the start, or through a group observation."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mpsepi.machine import Ints
from mpsepi.model import csgraph
from mpsepi.model.factors import Factor, Group
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline
from mpsepi.state.mps.algebra import bonds_of
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.product import Partition
from mpsepi.state.starts import Start

_MOST_MIXED = 2**23  # Configurations, summed over the components.


def components_of(problem: Problem, timeline: Timeline, *, mixing: bool = False) -> Partition | None:
    """None if there is only one. The nodes of each ascend.

    For a caller that is `mixing` over the component of an unknown source, those that may hold it stay apart if all
    are small.
    """
    if not isinstance(problem.start.state.storage, MPSStorage):
        return None
    links, (n, d) = list(_links(problem, timeline)), (problem.space.n, problem.terms.space.d)
    if mixing and problem.start.source is not None and (apart := _connected(links, n)) is not None:
        sizes = apart.sizes[np.unique(apart.part_of[suspects(problem.start)])]
        if np.power(float(d), sizes.clip(max=64)).sum() <= _MOST_MIXED:
            return apart
    return _connected([*links, start_links(problem.start)], n)


def _connected(pairs: list[Ints], n: int) -> Partition | None:
    links = np.concatenate([np.zeros((0, 2), np.int64), *pairs])
    count, labels = csgraph.connected_components(
        sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(n, n)), directed=False
    )
    return None if count == 1 else Partition(np.argsort(labels, kind="stable"), np.cumsum([0, *np.bincount(labels)]))


def _links(problem: Problem, timeline: Timeline) -> Iterator[Ints]:
    timing = problem.timing
    for terms in [phase.terms for phase in timing.phases] if timing else [problem.terms]:
        yield from (term.nodes for term in terms.pairs)
    yield from (recording.pairs for recording in (timing.recordings if timing else ()))
    yield from (
        _chain(np.array(each.likelihood.nodes)) for each in timeline.factors if isinstance(each.likelihood, Group)
    )


def start_links(start: Start) -> Ints:
    """Pairs of nodes that join all those that are correlated in a start held as an MPS."""
    storage = start.state.storage
    assert isinstance(storage, MPSStorage)
    if start.source is not None:
        return _chain(suspects(start))
    return _chain(storage.order)[np.array(bonds_of(storage.tensors)[1:-1]) > 1 if storage.widest > 1 else slice(0)]


def suspects(start: Start) -> Ints:
    """The nodes that may be the one unknown source."""
    return np.flatnonzero(start.state.storage.marginals()[:, start.source])


def first_node(factor: Factor) -> int:
    return factor.likelihood.nodes[0] if isinstance(factor.likelihood, Group) else factor.likelihood[0]


def _chain(nodes: Ints) -> Ints:
    return np.column_stack([nodes[:-1], nodes[1:]])
