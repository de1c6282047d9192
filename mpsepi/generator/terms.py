"""A diagram on a network, as the one list of terms from which every solver works.

    dp/dt = Q p,    Q = Σ_terms Σ_k rates[k] · (|after><before| − |before><before|) on nodes[k]

Columns of Q sum to zero. Nodes and compartments are numbers here, as `Space` gives them.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpsepi.errors import InputError, show
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Space
from mpsepi.model.network import Network
from mpsepi.model.reactions import Reaction


@dataclass(frozen=True)
class Term:
    """One reaction wherever it can happen: `nodes[k]` is one node, or an edge's tail and head.

    In a tilted generator each jump also multiplies the vector by `gain`. Only the MPO honours that.
    """

    before: tuple[int, ...]
    after: tuple[int, ...]
    nodes: Ints
    rates: Floats
    reaction: Reaction
    gain: float = 1.0

    def products(self, d: int) -> list[list[Floats]]:
        """The operator at rate 1, as a sum of products of one `[after, before]` matrix a node."""
        unit = np.eye(d)
        move = [np.outer(unit[y], unit[x]) for x, y in zip(self.before, self.after, strict=True)]
        stay = [np.diag(unit[x]) for x in self.before]
        if self.before[:-1] == self.after[:-1]:
            return [[*stay[:-1], self.gain * move[-1] - stay[-1]]]
        return [[self.gain * move[0], move[1]], [-stay[0], stay[1]]]


@dataclass(frozen=True)
class Terms:
    space: Space
    own: tuple[Term, ...]
    pairs: tuple[Term, ...]

    @property
    def all(self) -> tuple[Term, ...]:
        return self.own + self.pairs

    def lead_into(self, marks: Floats) -> bool:
        """Whether some reaction leaves all its nodes in marked compartments when they were not before."""
        return any(marks[list(term.after)].all() and not marks[list(term.before)].all() for term in self.all)

    @functools.cached_property
    def coupling(self) -> sparse.csr_array:
        """A symmetric matrix: the largest rate at which an edge leaves any one joint state of its ends."""
        n = self.space.n
        leaving: dict[tuple[int, ...], sparse.csr_array] = {}
        for term in self.pairs:
            rates = sparse.csr_array((term.rates, tuple(term.nodes.T)), shape=(n, n))
            for before, matrix in ((term.before, rates), (term.before[::-1], rates.T.tocsr())):
                leaving[before] = leaving[before] + matrix if before in leaving else matrix
        return functools.reduce(lambda a, b: a.maximum(b), leaving.values(), sparse.csr_array((n, n)))

    @functools.cached_property
    def own_rates(self) -> Floats:
        """The largest rate at which each node leaves a compartment unprompted."""
        leaving = np.zeros((self.space.n, self.space.d))
        for term in self.own:
            leaving[term.nodes[:, 0], term.before[0]] += term.rates
        return leaving.max(axis=1)

    @functools.cached_property
    def pace(self) -> float:
        """The rate that a time step must resolve. Edges add in quadrature, as their splitting errors roughly do."""
        edges = np.sqrt(self.coupling.multiply(self.coupling).sum(axis=1))
        return float((self.own_rates + edges).max())


def build_terms(model: Model, network: Network) -> Terms:
    if not isinstance(model, Model):
        raise InputError(f"The model is {show(model)}. Give a Model, such as SIR(tau=0.3, gamma=0.1).")
    space = Space(network.nodes, model.compartments)
    edges = np.column_stack([network.weights.row, network.weights.col]).astype(np.int64)
    terms = []
    for reaction in model.reactions:
        nodes, rates = np.arange(space.n)[:, None], model.rates(reaction, space.nodes)
        if len(reaction.before) == 2:
            with np.errstate(over="ignore"):
                nodes, rates = edges, rates[edges[:, 1]] * network.weights.data
        if rates.size and not rates.max() < 1e100:
            raise InputError(f"The rate of {show(str(reaction))} reaches {rates.max():g}. Use a shorter unit of time.")
        if rates.any():
            before, after = (tuple(map(space.compartments.index, side)) for side in (reaction.before, reaction.after))
            terms.append(Term(before, after, nodes[rates > 0], rates[rates > 0], reaction))
    return Terms(space, tuple(t for t in terms if len(t.before) == 1), tuple(t for t in terms if len(t.before) == 2))
