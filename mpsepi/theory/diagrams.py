"""The diagrams of the subgraph expansion with their universal coefficients (80), before any network is chosen.

The rules are those of `rules.py`. Here a diagram keeps its edges, and diagrams merge when they have the same shape.
"""

import itertools
from collections import Counter
from collections.abc import Iterator

import networkx as nx

from mpsepi.theory.inputs import as_size

_HIGHEST_ORDER = 8

# The edges in ascending order, each as often as its power. They settle the colours: a tail is white, and every other
# node but the source, 0, is blue.
_Edges = tuple[tuple[int, int], ...]


def subgraph_diagrams(order: int) -> list[nx.DiGraph]:
    """The diagrams that multiply tⁿ/n! in the state of SI, for n = `order`, on any network: (80) and its sequel.

    Node 0 is the source. Each node has a `colour`, "white" for |I> or "blue" for |I> − |S>, each edge has a `power`,
    and `diagram.graph["coefficient"]` is an integer. A diagram stands for the sum over all ways to put its nodes on
    distinct nodes of the network, with 0 on the source, of the product of its edges' rates to their powers.
    """
    order = as_size(order, "order", least=0, most=_HIGHEST_ORDER, why=", and each order has five times the diagrams")
    counts: Counter[_Edges] = Counter({(): 1})
    for _ in range(order):
        before, counts = counts, Counter()
        for edges, count in before.items():
            for edge in _next_edges(edges):
                counts[_canonical((*edges, edge))] += count
    return [_as_graph(edges, counts[edges]) for edges in sorted(counts, key=lambda edges: (-_size(edges), edges))]


def _size(edges: _Edges) -> int:
    return 1 + max((head for _, head in edges), default=0)


def _blue(edges: _Edges) -> set[int]:
    return {head for _, head in edges} - {tail for tail, _ in edges}


def _next_edges(edges: _Edges) -> Iterator[tuple[int, int]]:
    """From any node, to a new one by rules 1 and 2, or to a blue one by rules 3 and 4."""
    size = _size(edges)
    return ((tail, head) for tail in range(size) for head in (size, *_blue(edges)) if tail != head)


def _canonical(edges: _Edges) -> _Edges:
    """The same edges for all diagrams of one shape: the least, among numberings that respect the nodes' ranks."""
    size = _size(edges)
    ranks = [0] + [1] * (size - 1)
    while True:
        signatures: list[tuple[int, list[int], list[int]]] = [(rank, [], []) for rank in ranks]
        for tail, head in edges:
            signatures[head][1].append(ranks[tail])
            signatures[tail][2].append(ranks[head])
        signatures = [(rank, sorted(into), sorted(out)) for rank, into, out in signatures]
        in_order, kinds = sorted(signatures), len(set(ranks))
        ranks = [in_order.index(signature) for signature in signatures]
        if len(set(ranks)) in (kinds, size):
            break
    peers = [[node for node in range(size) if ranks[node] == rank] for rank in sorted(set(ranks))]
    numberings = (list(itertools.chain(*choice)) for choice in itertools.product(*map(itertools.permutations, peers)))
    return min(tuple(sorted((nodes.index(a), nodes.index(b)) for a, b in edges)) for nodes in numberings)


def _as_graph(edges: _Edges, count: int) -> nx.DiGraph:
    """Each edge that brought no new node came with a minus sign."""
    size, blue = _size(edges), _blue(edges)
    diagram = nx.DiGraph(coefficient=(-1) ** (len(edges) - size + 1) * count)
    diagram.add_nodes_from((node, {"colour": "blue" if node in blue else "white"}) for node in range(size))
    diagram.add_edges_from((*edge, {"power": power}) for edge, power in Counter(edges).items())
    return diagram
