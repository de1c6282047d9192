"""Whether a chain has one long-run state, and whether anything still happens in it."""

import itertools

import networkx as nx
import numpy as np
from scipy import sparse

from mpsepi.errors import AccuracyWarning, InputError, warn
from mpsepi.generator.matrix import sparse_generator
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints
from mpsepi.model import csgraph

DECIDED = 2**16  # Configurations up to which the chain's classes are found one by one.
_QUASI = "For the long run of an outbreak that has not yet died out, use quasi_stationary."
_UNDECIDED = (
    "The chain is too large to show that it has only one {} state, and its diagram does not. If it has several, "
    "this is one of them or a mixture."
)


def _classes(generator: sparse.csr_array) -> tuple[Ints, Ints]:
    """Each configuration's class, and the classes that are never left."""
    count, labels = csgraph.connected_components(generator, connection="strong")
    after, before = (labels[each] for each in generator.nonzero())
    return labels, np.setdiff1d(np.arange(count), before[after != before])


def _diagram(terms: Terms, *, unprompted: bool) -> nx.DiGraph:
    """What one node can do; if `unprompted`, what every node can do on its own."""
    diagram = nx.empty_graph(terms.space.d, nx.DiGraph)
    for term in terms.own if unprompted else terms.all:
        if not unprompted or len(term.nodes) == terms.space.n:
            diagram.add_edges_from(zip(term.before, term.after, strict=True))
    return diagram


def _closed_sets(terms: Terms) -> list[set[int]]:
    """For each compartment, all that nodes can come to if everyone starts there."""
    sets = [{compartment} for compartment in range(terms.space.d)]
    for inside, _, term in itertools.product(sets, range(terms.space.d), terms.all):
        if inside.issuperset(term.before):
            inside.update(term.after)
    return sets


def require_stationary(terms: Terms) -> None:
    """Raise InputError if the stationary state is not unique, or is one configuration that is never left."""
    space, names = terms.space, terms.space.compartments
    several = (
        "The stationary state is not unique: {}, so the long run depends on the start. Use evolve with a late time. "
    )
    absorbing = "The stationary state is absorbing: in the end {}, and nothing happens any more. "
    if space.has_at_most(DECIDED):
        labels, closed = _classes(sparse_generator(terms))
        if len(closed) > 1:
            raise InputError(several.format(f"the chain can end up in any of {len(closed):,} separate places") + _QUASI)
        if len(members := np.flatnonzero(labels == closed[0])) == 1:
            held = sorted({names[each] for each in np.unravel_index(members[0], (space.d,) * space.n)})
            raise InputError(absorbing.format(f"every node is in {' or '.join(held)}") + _QUASI)
        return
    sets = _closed_sets(terms)
    for first, second in itertools.combinations(sets, 2):
        if first.isdisjoint(second):
            listed = (" or ".join(names[each] for each in sorted(inside)) for inside in (first, second))
            raise InputError(
                several.format("nodes that are all in {} stay so, as do nodes all in {}".format(*listed)) + _QUASI
            )
    for inside in sets:
        if len(inside) == 1:
            raise InputError(absorbing.format(f"every node can be in {names[min(inside)]}") + _QUASI)
    # A configuration that every other one leads to makes the closed class unique.
    if nx.number_attracting_components(_diagram(terms, unprompted=True)) > 1:
        warn(_UNDECIDED.format("stationary"), AccuracyWarning)


def require_quasi_stationary(terms: Terms, inactive: Floats) -> None:
    """Raise InputError unless the outbreak can die out, and its living configurations lead to each other."""
    space = terms.space
    if not terms.lead_into(inactive):
        raise InputError("The outbreak never dies out, so it has no quasi-stationary state. Use stationary or evolve.")
    if space.n == 1 == np.count_nonzero(inactive == 0):
        return
    several = "The quasi-stationary state is not unique, and depends on the start: {}."
    if (pieces := csgraph.connected_components(terms.coupling)[0]) > 1:
        raise InputError(several.format(f"the network has {pieces:,} components") + " Give it one at a time.")
    if not nx.is_strongly_connected(diagram := _diagram(terms, unprompted=False)):
        lost = " or ".join(space.compartments[each] for each in sorted(next(nx.attracting_components(diagram))))
        raise InputError(several.format(f"a node in {lost} never comes back") + " Use evolve, or final_size.")
    arcs = np.vstack([np.zeros((0, 2), dtype=np.int64), *(term.nodes for term in terms.pairs)])
    directed = sparse.coo_array((np.ones(len(arcs)), tuple(arcs.T)), shape=(space.n, space.n))
    if csgraph.connected_components(directed, connection="strong")[0] > 1:
        raise InputError(
            several.format("some nodes can never reach others") + " Give it one strongly connected component at a time."
        )
