"""Cases in whole paths, and how many each infects.

A *case* is one stay of a node in the compartments that infect or lead to those, so a node may be several cases.
"""

import math
from dataclasses import dataclass
from typing import Self

import networkx as nx
import numpy as np
from scipy import linalg

from mpsepi.errors import InputError
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints, kernel
from mpsepi.model.diagram import Model
from mpsepi.model.moves import infections_of, infectious_of, moves_of
from mpsepi.solvers.sampling.paths import AFTER, BEFORE, CAUSE, NODE, PATH, Paths

CASES, INFECTED, NOT_ENDED = range(3)


@dataclass(frozen=True)
class Cases:
    """Whether a move is an infection, `[before, after]`; and whether a compartment is that of a case, and a stage."""

    infects: Ints
    compartments: Ints
    stages: Ints

    @classmethod
    def of(cls, model: Model) -> Self:
        d, infections, infectious = len(model.compartments), infections_of(model), infectious_of(model)
        if not infections:
            raise InputError('Nobody infects anybody in this model. It needs a reaction such as "I + S -> I + I : 1".')
        course = nx.DiGraph(list(moves_of(model) - infections))
        course.add_nodes_from(range(d))
        course.remove_nodes_from({before for before, _ in infections} - set(infectious))
        infects, own = np.zeros((d, d), np.int64), np.zeros(d, np.int64)
        infects[tuple(np.array(list(infections)).T)] = 1
        own[list(set(infectious).union(*(nx.ancestors(course, each) for each in infectious)))] = 1
        return cls(infects, own, np.repeat(own, list(map(len, model.stages.values()))))

    def lengths(self, terms: Terms, chance: float) -> tuple[float, float]:
        """At the slowest rates of any node: a case's mean length, and one that it exceeds with this chance at most."""
        rates, inside = np.zeros((terms.space.n, terms.space.d, terms.space.d)), self.stages > 0
        for term in terms.own:
            rates[term.nodes[:, 0], term.before[0], term.after[0]] += term.rates
        slowest = rates.min(axis=0)
        block = (slowest - np.diag(slowest.sum(axis=1)))[np.ix_(inside, inside)]
        if (decay := -np.linalg.eigvals(block).real.max()) <= 1e-12 * np.abs(block).max():
            return math.inf, math.inf
        length = 1 / decay
        while linalg.expm(block * length).sum(axis=1).max() > chance:
            length *= 1.2
        return float(np.linalg.solve(-block, np.ones(len(block))).max()), float(length)

    def tally(self, paths: Paths, groups: Ints, ends: Floats, by: float) -> tuple[Floats, float]:
        """`[group of paths, CASES and so on, cohort]` until `by`, and the most that one case infected.

        Cohort 0 is the first cases, and each other ends at one of `ends`.
        """
        sums, counts = np.zeros((int(groups.max(initial=0)) + 1, 3, 1 + len(ends))), paths.times <= by
        arrays = paths.starts.astype(np.int64), paths.events[counts].astype(np.int64), paths.times[counts]
        return sums, float(_tally(*arrays, groups, self.infects, self.compartments, ends, sums))


@kernel
def _tally(
    starts: Ints, events: Ints, times: Floats, groups: Ints, infects: Ints, is_case: Ints, ends: Floats, sums: Floats
) -> int:
    cohorts, caused, row, most = np.empty(starts.shape[1], np.int64), np.zeros(starts.shape[1], np.int64), 0, 1
    for path in range(len(starts)):
        own = sums[groups[path]]
        for node in range(starts.shape[1]):
            cohorts[node], caused[node] = is_case[starts[path, node]] - 1, 0
            own[CASES, 0] += cohorts[node] == 0
            own[NOT_ENDED, 0] += cohorts[node] == 0
        while row < len(events) and events[row, PATH] == path:
            node, before, after, cause = events[row, NODE], events[row, BEFORE], events[row, AFTER], events[row, CAUSE]
            if infects[before, after] and cause >= 0 and cohorts[cause] >= 0:
                own[INFECTED, cohorts[cause]] += 1
                caused[cause] += 1
                most = max(most, caused[cause])
            is_new = is_case[after] and (infects[before, after] or not is_case[before])
            if is_case[before] and (is_new or not is_case[after]) and cohorts[node] >= 0:
                own[NOT_ENDED, cohorts[node]] -= 1
            if is_new:
                cohort = 1 + np.searchsorted(ends, times[row])
                cohorts[node], caused[node] = cohort if cohort <= len(ends) else -1, 0
                own[CASES, cohorts[node]] += cohorts[node] >= 0
                own[NOT_ENDED, cohorts[node]] += cohorts[node] >= 0
            row += 1
    return most
