"""The rate of change of probabilities under a generator, as a mean over samples."""

from collections.abc import Iterable, Sequence

import numpy as np

from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.state.sampled.storage import SampledStorage

_ENTRIES_AT_ONCE = 2**22


def sampled_rates(storage: SampledStorage, terms: Sequence[Term], evidence: Evidence | None) -> Floats:
    """Of the marginals, or of the evidence's probability without its scale."""
    key = ["rates", *(part for term in terms for part in (term.before, term.after, term.nodes, term.rates))]
    if evidence is None:
        found = storage.mean(key, storage.n * storage.d, lambda *block: _of_marginals(terms, storage.d, *block))
        return found.reshape(storage.n, storage.d)
    key += [evidence.nodes, evidence.weights, repr(evidence.groups)]
    return np.asarray(storage.mean(key, 1, lambda *block: _of_evidence(terms, evidence, *block))[0])


def net_rates(terms: Sequence[Term], chances: Iterable[Floats], n: int, d: int) -> Floats:
    """Of the marginals, from each term's chances that its nodes are in `before`."""
    table = np.zeros((n, d))
    for term, chance in zip(terms, chances, strict=True):
        for nodes, before, after in zip(term.nodes.T, term.before, term.after, strict=True):
            moved = np.bincount(nodes, term.rates * chance, n)
            table[:, before] -= moved
            table[:, after] += moved
    return table


def _of_marginals(terms: Sequence[Term], d: int, rows: Ints, weights: Floats) -> Floats:
    def chances(term: Term) -> Floats:
        pieces = np.array_split(term.nodes, 1 + len(term.nodes) * len(rows) // _ENTRIES_AT_ONCE)
        return np.concatenate([weights @ (rows[:, nodes] == term.before).all(axis=2) for nodes in pieces])

    return net_rates(terms, map(chances, terms), rows.shape[1], d)


def _of_evidence(terms: Sequence[Term], evidence: Evidence, rows: Ints, weights: Floats) -> Floats:
    seen = np.concatenate([evidence.nodes, *(group.nodes for group in evidence.groups)])
    now, total = np.exp(evidence.at(rows)), np.zeros(1)
    for term in terms:
        near = np.isin(term.nodes[:, np.not_equal(term.before, term.after)], seen).any(axis=1)
        for nodes, rate in zip(term.nodes[near], term.rates[near], strict=True):
            moved = rows[can := (rows[:, nodes] == term.before).all(axis=1)]
            moved[:, nodes] = term.after
            total += rate * weights[can] @ (np.exp(evidence.at(moved)) - now[can])
    return total
