"""A diagram on a network, as the one list of terms from which every solver works.

    dp/dt = Q p,    Q = Σ_terms Σ_k rates[k] · (|after><before| − |before><before|) on nodes[k]

Columns of Q sum to zero. Nodes and compartments are numbers here, as `Space` gives them.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mpsepi.errors import InputError, show, suggestion, warn, worded
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model, checked_model
from mpsepi.model.labels import Space
from mpsepi.model.network import Network
from mpsepi.model.rates import ByAttribute
from mpsepi.model.reactions import Reaction


@dataclass(frozen=True)
class Term:
    """One reaction wherever it can happen: `nodes[k]` is one node, or an edge's tail and head.

    In a tilted generator each jump also multiplies the vector by `gain`. Samplers and closures ignore that.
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

    @classmethod
    def of(cls, space: Space, terms: Iterable[Term]) -> "Terms":
        """Without the places at which a rate is 0."""
        live = [replace(t, nodes=t.nodes[t.rates > 0], rates=t.rates[t.rates > 0]) for t in terms if t.rates.any()]
        return cls(space, *(tuple(term for term in live if len(term.before) == ends) for ends in (1, 2)))

    @property
    def all(self) -> tuple[Term, ...]:
        return self.own + self.pairs

    def lead_into(self, mask: Floats) -> bool:
        """Whether some reaction leaves all its nodes in compartments of `mask` when they were not before."""
        return any(mask[list(term.after)].all() and not mask[list(term.before)].all() for term in self.all)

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
        """The largest rate at which each node leaves a compartment spontaneously."""
        leaving = np.zeros((self.space.n, self.space.d))
        for term in self.own:
            leaving[term.nodes[:, 0], term.before[0]] += term.rates
        return leaving.max(axis=1)

    @functools.cached_property
    def rate_scale(self) -> float:
        """The rate that a Trotter step must resolve. Edges add in quadrature, as their Trotter errors roughly do."""
        edges = np.sqrt(self.coupling.multiply(self.coupling).sum(axis=1))
        return float((self.own_rates + edges).max())


def build_terms(model: Model, network: Network) -> Terms:
    """For calls that need one generator for all time, on the compartments that the user named."""
    check_layers(checked_model(model), network)
    if model.varies:
        raise InputError(
            "This call needs rates that stay the same, and the model has pulses, or a rate that changes with time. "
            "Give it the rates of one time."
        )
    if (expanded := model.expanded()) is not model:
        raise InputError(
            "This call needs a compartment for each stage. Give it model.expanded(), whose compartments are "
            f"{', '.join(expanded.compartments)}."
        )
    return on_layers(resolved(model, network), network)


def check_layers(model: Model, network: Network) -> None:
    names = [name for name in network.layers if name is not None]
    used = {reaction.layer: reaction for reaction in model.reactions if len(reaction.before) == 2}
    for layer, reaction in used.items():
        if layer is not None and layer not in names:
            form = worded(f"Layers({layer}=graph, ...)", keys=f"[network.layers.{layer}]")
            known = f"Its layers are {', '.join(names)}." if names else f"Give it as {form}."
            raise InputError(
                f"{show(str(reaction))} is in the layer {show(layer)}, which the network lacks. {known}"
                + suggestion(layer, names)
            )
    if used and None not in used and (idle := [name for name in names if name not in used]):
        warn(f"No reaction happens in the layer {show(idle[0])}. Give it a rate, even if that is 0.")


def resolved(model: Model, network: Network) -> Model:
    """With the rates that come from attributes read."""
    read = {name: rate for name, rate in model.parameters.items() if isinstance(rate, ByAttribute)}
    return model.with_rates(**{name: rate.on(network, f"The rate {name}") for name, rate in read.items()})


def on_layers(model: Model, network: Network) -> Terms:
    """The rates must be numbers or mappings."""
    space, everywhere, terms = Space(network.nodes, model.compartments), network.weights, []
    for reaction in model.reactions:
        nodes, rates = np.arange(space.n)[:, None], model.rates(reaction, space.nodes)
        if len(reaction.before) == 2:
            weights = everywhere if reaction.layer is None else sparse.coo_array(network.layers[reaction.layer])
            with np.errstate(over="ignore"):
                nodes, rates = np.column_stack([weights.row, weights.col]), rates[weights.col] * weights.data
        terms.append(term_of(reaction, space, nodes.astype(np.int64), rates))
    return Terms.of(space, terms)


def term_of(reaction: Reaction, space: Space, nodes: Ints, rates: Floats) -> Term:
    if rates.size and not rates.max() < 1e100:
        raise InputError(f"The rate of {show(str(reaction))} reaches {rates.max():g}. Use a shorter unit of time.")
    before, after = (tuple(map(space.compartments.index, side)) for side in (reaction.before, reaction.after))
    return Term(before, after, nodes, rates, reaction)
