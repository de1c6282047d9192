"""From a model and a network that change with time to their epochs, and to their average."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpsepi.generator.epochs import Kick, Phase, Recording, Timing
from mpsepi.generator.terms import Term, Terms, on_layers, resolved, term_of
from mpsepi.machine import Floats, Ints
from mpsepi.model import curves
from mpsepi.model.contacts import Contacts
from mpsepi.model.courses import at_peaks, borders_of
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Space
from mpsepi.model.network import Network
from mpsepi.model.reactions import Reaction
from mpsepi.model.schedule import SAME_TIME, Schedule


def build_timing(model: Model, network: Network, horizon: float) -> tuple[Terms, Timing | None]:
    """The terms averaged until `horizon`, which serve to plan a run; and what the run itself follows.

    The model must have no stages. Pulses at time 0 are left to the start.
    """
    space, (model, shapes) = Space(network.nodes, model.compartments), at_peaks(model, horizon)
    rates = {name: rate for name, rate in model.parameters.items() if isinstance(rate, Schedule)}
    graphs = {name: layer for name, layer in network.layers.items() if isinstance(layer, Schedule)}
    timed = {name: layer for name, layer in network.layers.items() if isinstance(layer, Contacts)}
    changes = [rate.changes(horizon, f"The schedule of the rate {name}") for name, rate in rates.items()]
    changes += [layer.changes(horizon, f"The schedule of {_layer(name)}") for name, layer in graphs.items()]
    recordings = tuple(
        Recording.of(*layer.spells(horizon, f"The recording of {_layer(name)}"), layer.directed)
        for name, layer in timed.items()
    )
    kicks = build_kicks(model, space)
    times = [*(begins for begins, _ in changes), *(each.borders for each in shapes.values())]
    borders = _borders(np.concatenate([[0.0], *times, *(kick.times for kick in kicks)]), horizon)
    middles = (borders[:-1] + borders[1:]) / 2
    chosen = [places[begins.searchsorted(middles, side="right") - 1] for begins, places in changes]
    distinct, phase_of = np.unique(np.column_stack([*chosen, 0 * middles]).astype(int), axis=0, return_inverse=True)

    def phase(places: Ints) -> Phase:
        values = iter(places.tolist())
        now = resolved(model.with_rates(**{name: rate.values[next(values)] for name, rate in rates.items()}), network)
        layers = {name: layer.values[next(values)] for name, layer in graphs.items()}
        layers |= dict.fromkeys(timed, sparse.coo_array((space.n, space.n)))
        acting = [
            (term_of(reaction, space, np.arange(space.n)[:, None], now.rates(reaction, space.nodes)), number)
            for reaction in now.reactions
            for number, name in enumerate(timed)
            if len(reaction.before) == 2 and reaction.layer in (None, name)
        ]
        terms = on_layers(now, replace(network, layers={**network.layers, **layers}))
        return Phase(terms, tuple(term for term, _ in acting), tuple(number for _, number in acting))

    phases = tuple(map(phase, distinct))
    if not horizon:
        return phases[0].terms, None
    timing = Timing(borders, phase_of.ravel(), phases, shapes, recordings, kicks)
    return _average(timing, space), timing


def build_kicks(model: Model, space: Space) -> tuple[Kick, ...]:
    number = space.compartments.index
    return tuple(
        Kick(np.array(pulse.times), number(pulse.before), number(pulse.after), pulse.chances(space.nodes))
        for pulse in model.pulses
    )


def _layer(name: str | None) -> str:
    return "the network" if name is None else f"the layer {name}"


def _borders(times: Floats, horizon: float) -> Floats:
    return np.append(borders_of(times[(times < horizon * (1 - SAME_TIME)) | (times == 0)]), horizon)


def _average(timing: Timing, space: Space) -> Terms:
    """A term that acts at all is in it, however briefly."""
    lasting: dict[int, float] = defaultdict(float)  # By the term's identity, which the epochs of a phase share.
    weighted: list[tuple[Term, Floats]] = []
    for epoch in timing.epochs(0.0, timing.horizon):
        share = epoch.length / timing.horizon
        for term in epoch.terms.all:
            lasting[id(term)] += share * float(curves.mean(epoch.shape(term), 0.0, 1.0))
        for term, spans in epoch.contact_spans():
            weighted.append(
                (term, share * term.rates * np.diff(spans)[:, 0] * curves.mean(epoch.shape(term), *spans.T))
            )
    weighted += [(term, term.rates * lasting[id(term)]) for phase in timing.phases for term in phase.terms.all]
    by_reaction: dict[Reaction, list[tuple[Ints, Floats]]] = defaultdict(list)
    for term, rates in weighted:
        by_reaction[term.reaction].append((term.nodes[rates > 0], rates[rates > 0]))
    terms = []
    for reaction, parts in by_reaction.items():
        nodes, rates = (np.concatenate(column) for column in zip(*parts, strict=True))
        _, first, place = np.unique(nodes[:, 0] * space.n + nodes[:, -1], return_index=True, return_inverse=True)
        terms.append(term_of(reaction, space, nodes[first], np.bincount(place, rates).astype(float)))
    return Terms.of(space, terms)
