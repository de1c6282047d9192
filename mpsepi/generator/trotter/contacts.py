"""The Trotter circuit of timed contacts, at their true times.

Two nodes that meet alone get one gate for the whole contact, which is exact. A larger gathering is split into Trotter
steps, as a small network is. Each node keeps its own clock: its one-site terms since its last contact, its wait, are
folded into its next gate. All are brought up to date at the end of an epoch, which is one `Step`.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mpsepi.generator.epochs import Epoch, Timing
from mpsepi.generator.trotter import circuit
from mpsepi.generator.trotter.circuit import GATE, SITE, SWAP, SWAP_AFTER, SWAP_BEFORE
from mpsepi.generator.trotter.gates import exponentials_of, operators_of
from mpsepi.generator.trotter.gatherings import Gathering, gatherings
from mpsepi.generator.trotter.routing import Router
from mpsepi.generator.trotter.schedule import Step, one_node_rows, paired
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.model import curves

_CONTACTS_A_NODE = 8  # In one epoch. Bringing all nodes up to date then costs little beside them.


def plan_contacts(
    timing: Timing, order: Ints, intervals: Sequence[tuple[float, float]]
) -> list[list["ContactCircuit"]]:
    """The circuits of each interval. Edges that last are in every gathering near them, so they shorten epochs."""
    lasting = max(sum(len(term.rates) for term in phase.terms.pairs) for phase in timing.phases)
    stride = max(8, _CONTACTS_A_NODE * len(order) // (1 + lasting // 8))
    cuts = np.unique(np.sort(np.concatenate([each.spans[:, 0] for each in timing.recordings]))[stride::stride])
    epochs = [list(timing.epochs(begin, end, cuts)) for begin, end in intervals]
    found = {epoch: gatherings(*_links(epoch)[:2]) for epoch in itertools.chain(*epochs)}
    router = Router(order, itertools.chain(*found.values()))
    return [[ContactCircuit(epoch, found[epoch], router) for epoch in each] for each in epochs]


def _links(epoch: Epoch) -> tuple[Ints, Floats, Ints, Floats]:
    """For every row of a two-node term: its nodes, its span, its term's number and its rate."""
    terms = epoch.with_contacts
    pairs = np.vstack([np.zeros((0, 2), dtype=np.int64), *(term.nodes for term in terms.pairs)])
    spans = np.vstack([np.tile([0.0, 1.0], (len(pairs) - len(epoch.spans), 1)), epoch.spans])
    numbers = np.repeat(len(terms.own) + np.arange(len(terms.pairs)), [len(term.rates) for term in terms.pairs])
    return pairs, spans, numbers, np.concatenate([np.zeros(0), *(term.rates for term in terms.pairs)])


@functools.lru_cache(4096)
def _sweep(sites: tuple[tuple[int, int], ...]) -> list[list[int]]:
    """Over a gathering, whose edges are numbered from 1."""
    ends = np.array(sites)
    rows = circuit.sweep_of(ends, 1 + np.arange(len(ends)), circuit.plan_trips(ends, int(ends.max()) + 1))
    return list(rows.tolist())


class _Layout:
    """Lists that grow as gatherings are routed. Edge 0 is no edge, and wait 0 is no wait.

    A block is a run of `rows`: swaps, or one sweep over a gathering. A row also names its two nodes' waits.
    """

    def __init__(self, n: int) -> None:
        self.rows: list[tuple[int, ...]] = []
        self.blocks: list[tuple[int, int, float, float]] = []  # The number of rows, and of edges; the span.
        self.edges: list[tuple[int, int, int, int]] = [(0, 0, 1, 1)]  # Both nodes, and their degrees.
        self.links: list[tuple[int, int]] = []  # Each with its edge.
        self.waits: list[tuple[int, float, float]] = [(0, 0.0, 0.0)]
        self.clocks = [0.0] * n

    def add_swaps(self, bonds: list[int]) -> None:
        if bonds:
            self.rows += [(bond, 0, SWAP_AFTER, 0, 0, 0) for bond in bonds]
            self.blocks.append((len(bonds), 0, 0.0, 0.0))

    def add(self, gathering: Gathering, ends: list[list[int]], router: Router) -> None:
        low, before = min(router.site_of[node] for node in gathering.nodes), len(self.edges) - 1
        of_link = [tuple(sorted(router.site_of[node] - low for node in ends[link])) for link in gathering.links]
        sites = {pair: before + number for number, pair in enumerate(sorted(set(of_link)), 1)}
        degrees = [0] * len(gathering.nodes)
        for site in itertools.chain(*sites):
            degrees[site] += 1
        self.edges += [(router.order[low + a], router.order[low + b], degrees[a], degrees[b]) for a, b in sites]
        self.links += [(link, sites[pair]) for link, pair in zip(gathering.links, of_link, strict=True)]
        for site, edge, swap, _ in (sweep := _sweep(tuple(sites))):
            waits = [self._wait(node, gathering) for node in self.edges[before + edge][:2]] if edge else (0, 0)
            self.rows.append((low + site, edge and before + edge, swap, 0, *waits))
        self.blocks.append((len(sweep), len(sites), gathering.begin, gathering.end))

    def _wait(self, node: int, gathering: Gathering) -> int:
        since, self.clocks[node] = self.clocks[node], gathering.end
        if since >= gathering.begin:
            return 0
        self.waits.append((node, since, gathering.begin))
        return len(self.waits) - 1


class ContactCircuit:
    """An epoch with timed contacts. Its parts are the gatherings that are not exact, and last the nodes' waits."""

    def __init__(self, epoch: Epoch, batch: Sequence[Gathering], router: Router) -> None:
        self.epoch, self._terms, n = epoch, epoch.with_contacts.all, len(router.order)
        (pairs, _, numbers, rates), layout = _links(epoch), _Layout(n)
        ends = pairs.tolist()
        for bonds, gathering in router.route(batch):
            layout.add_swaps(bonds)
            layout.add(gathering, ends, router)
        self.order = np.array(router.order)
        self._rows = np.array(layout.rows, dtype=np.int32).reshape(-1, 6)
        self._waits = np.array(layout.waits + [(node, layout.clocks[node], 1.0) for node in router.order])
        blocks, edges = np.array(layout.blocks).reshape(-1, 4), np.array(layout.edges)
        (self._sizes, counts), self._spans = blocks[:, :2].astype(np.int64).T, blocks[:, 2:]
        self._own = np.zeros((n, len(epoch.terms.own)))
        for number, term in enumerate(epoch.terms.own):
            self._own[term.nodes[:, 0], number] = term.rates
        # As in `Gates`: [edge, term, the end that acts first].
        self._rates = np.zeros((len(edges), len(self._terms), 2))
        self._rates[1:, : self._own.shape[1]] = (self._own[edges[1:, :2]] / edges[1:, 2:, None]).swapaxes(1, 2)
        links, of_link = np.array(layout.links, dtype=np.int64).reshape(-1, 2).T
        np.add.at(self._rates, (of_link, numbers[links], 1 * (pairs[links, 0] != edges[of_link, 0])), rates[links])
        self._split = counts > epoch.is_constant
        varying = not all(curves.is_constant(epoch.shape(term)) for term in epoch.terms.own)
        self.lengths = epoch.length * np.append(np.diff(self._spans[self._split]), varying)
        self.sizes = self.lengths * self._rate_scales(edges, np.repeat(np.arange(len(blocks)), counts))

    def _rate_scales(self, edges: Ints, block_of_edge: Ints) -> Floats:
        """As `Terms.rate_scale`, for each part."""
        n, own = self._own.shape
        highest = np.array([curves.bound(self.epoch.shape(term)) for term in self._terms])
        spontaneous, coupling = self._own @ highest[:own], (highest[own:] @ self._rates[1:, own:]).max(axis=1)
        keys, place = np.unique(block_of_edge[:, None] * n + edges[1:, :2], return_inverse=True)
        by_node = spontaneous[keys % n] + np.sqrt(np.bincount(place.ravel(), np.repeat(coupling**2, 2), len(keys)))
        scales = np.zeros(len(self._sizes))
        np.maximum.at(scales, keys // n, by_node)
        return np.append(scales[self._split], spontaneous.max())

    def counted(self, counts: Ints) -> int:
        return 1

    def updates_by_bond(self, counts: Ints) -> Floats:
        repeats, bonds = np.repeat(self._sweeps(counts), self._sizes), len(self.order) - 1
        return np.asarray(np.bincount(self._rows[:, SITE], repeats, bonds) + 2.0)

    def _sweeps(self, counts: Ints) -> Ints:
        sweeps = np.ones(len(self._sizes), dtype=np.int64)
        sweeps[self._split] = 2 * counts[:-1]
        return sweeps

    def steps(self, counts: Ints, backward: bool) -> Iterator[Step]:
        rows, spans = self._unrolled(self._sweeps(counts))
        gates, used = self._gates(rows[:, GATE], spans), np.flatnonzero(rows[:, GATE])
        rows[used, GATE] = 1 + np.arange(len(used))
        waited, n = self._waited(2 * int(counts[-1]) if self.lengths[-1] else 1), len(self.order)
        late = rows[rows[:, 4:].any(axis=1)]
        gates[late[:, GATE]] = gates[late[:, GATE]] @ paired(waited[late[:, 4]], waited[late[:, 5]])
        last_rows, last_gates = one_node_rows(waited[-n:])
        last_rows[:, GATE] += len(gates)
        rows, gates = circuit.fused(np.vstack([rows[:, :4], last_rows]), np.concatenate([gates, last_gates]))
        yield Step(circuit.connected(rows), gates, self.order, self.epoch.length, self.epoch)

    def _unrolled(self, sweeps: Ints) -> tuple[Ints, Floats]:
        """Each block's sweeps, there and back in turn, and the span that each row covers."""
        require_memory(
            40.0 * (self._sizes @ sweeps.astype(float)) * self.epoch.terms.space.d**4,
            "The circuit of these contacts",
            "Check the rates and their unit, or give networks that last long as a Schedule.",
        )
        totals = self._sizes * sweeps
        block = np.repeat(np.arange(len(totals)), totals)
        sweep, place = np.divmod(np.arange(len(block)) - (totals.cumsum() - totals)[block], self._sizes[block])
        back = sweep % 2 == 1
        rows = self._rows[self._sizes.cumsum()[block] - 1 - np.where(back, place, self._sizes[block] - 1 - place)]
        rows[back & (rows[:, SWAP] == SWAP_AFTER), SWAP], rows[sweep > 0, 4:] = SWAP_BEFORE, 0
        width = (np.diff(self._spans)[:, 0] / sweeps)[block]
        return rows, np.column_stack([self._spans[block, 0] + sweep * width, width])

    def _exposures(self, begins: Floats, widths: Floats, count: int) -> Floats:
        """`[span, term]`: the integrals of the first terms' shapes."""
        means = [curves.mean(self.epoch.shape(term), begins, begins + widths) for term in self._terms[:count]]
        return np.reshape(means, (count, len(begins))).T * (self.epoch.length * widths[:, None])

    def _gates(self, edges: Ints, spans: Floats) -> Floats:
        """The identity, and one for each row with an edge."""
        d, size = self.epoch.terms.space.d, 2 * len(self._terms)
        begins, widths = spans[edges > 0].T
        exposures = self._rates[edges[edges > 0]] * self._exposures(begins, widths, len(self._terms))[:, :, None]
        operators = np.reshape([operators_of(term, d) for term in self._terms], (size, d * d, d * d))
        return exponentials_of(np.vstack([np.zeros(size), exposures.reshape(len(exposures), size)]), operators)

    def _waited(self, count: int) -> Floats:
        """The one-node matrix of each wait, in so many steps."""
        d, own, (nodes, begins, ends) = self.epoch.terms.space.d, self.epoch.terms.own, self._waits.T
        operators = np.reshape([term.products(d)[0][0] for term in own], (len(own), d, d))
        matrices, widths = np.tile(np.eye(d), (len(nodes), 1, 1)), (ends - begins) / count
        for step in range(count):
            exposures = self._own[nodes.astype(np.int64)] * self._exposures(begins + step * widths, widths, len(own))
            matrices = exponentials_of(exposures, operators) @ matrices
        return matrices
