"""A count of moves as an adjoint vector.

Let each counted move multiply a path's weight by 1 + ε. The adjoint vector is then b = 1 + εV + O(ε²), where V is the
number of moves that a configuration still expects. So any engine evolves V, and the covariance rule holds a sum over
nodes at bond 1.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpsepi.errors import TooCostly
from mpsepi.generator.epochs import Phase
from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Ints
from mpsepi.runs.problem import Problem


class Counted(NamedTuple):
    """Whether a move counts, `[stage before, stage after]`, and whether a node does."""

    moves: NDArray[np.bool_]
    nodes: NDArray[np.bool_]

    def of(self, term: Term) -> Ints:
        """At each of its places."""
        return np.asarray(self.nodes[term.nodes] @ self.moves[term.before, term.after].astype(np.int64))


def tilted(problem: Problem, counted: Counted, tilt: float) -> Problem:
    def split(term: Term, counts: Ints) -> Iterator[Term]:
        for count in np.unique(counts).tolist():
            yield replace(term, rates=term.rates * (counts == count), gain=1 + tilt * count)

    def of_terms(terms: Terms) -> Terms:
        return Terms.of(terms.space, (part for term in terms.all for part in split(term, counted.of(term))))

    def at_heads(term: Term) -> Ints:
        """A term on timed contacts has its rates by head."""
        of_tail, of_head = counted.moves[term.before, term.after].astype(np.int64)
        if of_tail and not counted.nodes.all():
            raise TooCostly("An engine cannot count, for some nodes only, a move that takes two on a timed contact.")
        return np.asarray(of_tail + of_head * counted.nodes)

    def of_phase(phase: Phase) -> Phase:
        pairs = zip(phase.on_contacts, phase.recordings, strict=True)
        acting = [(part, recording) for term, recording in pairs for part in split(term, at_heads(term))]
        return Phase(of_terms(phase.terms), tuple(term for term, _ in acting), tuple(each for _, each in acting))

    timing = problem.timing and replace(problem.timing, phases=tuple(map(of_phase, problem.timing.phases)))
    return replace(problem, terms=of_terms(problem.terms), timing=timing)
