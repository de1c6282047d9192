"""A problem and its observations, restricted to each of several independent sets of nodes."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mpsepi.generator.epochs import Phase, Recording, Timing
from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Ints
from mpsepi.model.factors import Factor, Group
from mpsepi.model.labels import Nodes, Space
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline, build_timeline
from mpsepi.solvers.components.finding import first_node, start_links, suspects
from mpsepi.state.base import State
from mpsepi.state.mps import algebra
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.product import Partition
from mpsepi.state.starts import Start, from_table, resolve_start


def problems_of(problem: Problem, partition: Partition) -> list[Problem]:
    whole, found = problem.terms.space, []
    spaces = [Space(Nodes(whole.nodes.named(nodes.tolist())), whole.compartments) for nodes in partition]
    for space, start, (terms, timing) in zip(
        spaces, _starts(problem.start, partition, spaces), generators_of(problem, partition, spaces), strict=True
    ):
        lumping = problem.lumping and replace(problem.lumping, space=replace(problem.space, nodes=space.nodes))
        found.append(Problem(problem.model, terms, start, problem.times, None, None, timing, lumping))
    return found


def generators_of(problem: Problem, partition: Partition, spaces: Sequence[Space]) -> list[tuple[Terms, Timing | None]]:
    terms = _terms(problem.terms, partition, spaces)
    timings = [None] * len(terms) if problem.timing is None else _timings(problem.timing, partition, spaces)
    return list(zip(terms, timings, strict=True))


def timelines_of(timeline: Timeline, partition: Partition) -> list[Timeline]:
    """Each stops only at the outputs and at its own observations."""
    factors: list[list[Factor]] = [[] for _ in range(len(partition))]
    for factor in timeline.factors:
        seen = factor.likelihood
        own = partition.within(seen) if isinstance(seen, Group) else (int(partition.local[seen[0]]), seen[1])
        factors[partition.part_of[first_node(factor)]].append(replace(factor, likelihood=own))
    return [build_timeline(own, timeline.times[timeline.outputs], timeline.d) for own in factors]


def _terms(terms: Terms, partition: Partition, spaces: Sequence[Space]) -> list[Terms]:
    found: list[list[Term]] = [[] for _ in spaces]
    for term in terms.all:
        for part, rows in partition.rows_by_part(term.nodes[:, 0]).items():
            found[part].append(replace(term, nodes=partition.local[term.nodes[rows]], rates=term.rates[rows]))
    return list(map(Terms.of, spaces, found))


def _timings(timing: Timing, partition: Partition, spaces: Sequence[Space]) -> list[Timing]:
    by_phase = [_terms(phase.terms, partition, spaces) for phase in timing.phases]
    contacts = [partition.rows_by_part(recording.pairs[:, 0]) for recording in timing.recordings]

    def phase_on(phase: Phase, terms: Terms, nodes: Ints) -> Phase:
        own = np.arange(len(nodes))[:, None]
        acting = tuple(replace(term, nodes=own, rates=term.rates[nodes]) for term in phase.on_contacts)
        return Phase(terms, acting, phase.recordings)

    def recording_on(recording: Recording, rows: Ints) -> Recording:
        weights = None if recording.weights is None else recording.weights[rows]
        return Recording.of(partition.local[recording.pairs[rows]], recording.spans[rows], weights, recording.directed)

    return [
        replace(
            timing,
            phases=tuple(phase_on(each, own[part], nodes) for each, own in zip(timing.phases, by_phase, strict=True)),
            recordings=tuple(
                recording_on(each, rows.get(part, nodes[:0]))
                for each, rows in zip(timing.recordings, contacts, strict=True)
            ),
            kicks=tuple(replace(kick, chances=kick.chances[nodes]) for kick in timing.kicks),
        )
        for part, nodes in enumerate(partition)
    ]


def correlated_parts(start: Start, partition: Partition) -> set[int]:
    """Those whose nodes do not all start independently."""
    return set(partition.part_of[start_links(start).ravel()].tolist())


def _starts(start: Start, partition: Partition, spaces: Sequence[Space]) -> list[Start]:
    table, correlated = start.state.storage.marginals(), correlated_parts(start, partition)
    table /= table.sum(axis=1, keepdims=True)
    restricted = _segments if start.source is None else _with_the_source
    return [
        restricted(start, nodes, space) if part in correlated else from_table(table[nodes], space)
        for part, (nodes, space) in enumerate(zip(partition, spaces, strict=True))
    ]


def _segments(start: Start, nodes: Ints, space: Space) -> Start:
    """Their sites are whole stretches between bonds of 1."""
    storage = start.state.storage.as_mps()
    order = np.argsort(sites := storage.site_of[nodes])
    tensors = algebra.normalised([storage.tensors[site] for site in sites[order]])[0]
    return resolve_start(State(space, MPSStorage(order, tensors)), space, None)


def _with_the_source(start: Start, nodes: Ints, space: Space) -> Start:
    assert np.isin(suspects(start), nodes).all()
    others, natural = np.setdiff1d(np.arange(start.state.space.n), nodes), np.arange(space.n)
    mps = functools.partial(_summed_over, start.mps, nodes, others)
    return Start(State(space, MPSStorage(natural, mps(natural))), mps, source=start.source)


def _summed_over(mps: Callable[[Ints], algebra.MPS], nodes: Ints, others: Ints, order: Ints) -> algebra.MPS:
    tensors = mps(np.append(nodes[order], others))
    rest = algebra.partial_sums(tensors)[1][len(nodes)]
    return [*tensors[: len(nodes) - 1], tensors[len(nodes) - 1] @ rest[:, None]]
