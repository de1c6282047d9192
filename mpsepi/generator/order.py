"""The order of the nodes along the MPS, which decides both cost and accuracy.

This is a minimum linear arrangement, of Σ coupling^0.75 · distance. Each connected component starts from the best of a
few cheap orders, which simulated annealing improves. The search is seeded, so one network always gets one order.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse

from mpsepi.machine import Floats, Ints, kernel, one_blas_thread
from mpsepi.model import csgraph
from mpsepi.system.deadline import check_deadline

_EXPONENT = 0.75
_LARGEST_SPECTRAL = 1500  # Nodes; the dense eigensolver takes about a second here.
_REACH = 64  # Places that a node may move at once.
_MOST_MOVES = 1_000_000  # For the whole network: a second or two.


def choose_order(coupling: sparse.csr_array) -> Ints:
    """`order[site]` is the node at that site. Components follow one another."""
    n = coupling.shape[0]
    if not coupling.nnz or _is_path(coupling):
        return np.arange(n)
    weights = (coupling / coupling.max()).power(_EXPONENT).tocsr()
    count, component = csgraph.connected_components(weights, directed=False)
    order = np.argsort(component, kind="stable")
    weights = weights[order][:, order]
    ends = np.searchsorted(component[order], np.arange(count + 1))
    with one_blas_thread():
        for index in np.flatnonzero(np.diff(ends) > 2):
            check_deadline()
            part = slice(ends[index], ends[index + 1])
            size = part.stop - part.start
            order[part] = order[part][_order_component(weights[part, part], _MOST_MOVES * size // n)]
    return order


def positions(order: Ints) -> Ints:
    """`positions(order)[node]` is that node's site."""
    sites = np.empty(len(order), dtype=np.int64)
    sites[order] = np.arange(len(order))
    return sites


def _arrangement_cost(weights: sparse.csr_array, order: Ints) -> float:
    """Σ weight · distance over edges."""
    edges, sites = weights.tocoo(), positions(order)
    return float(edges.data @ np.abs(sites[edges.row] - sites[edges.col])) / 2


def _is_path(weights: sparse.csr_array) -> bool:
    edges = weights.tocoo()
    return bool((np.abs(edges.row - edges.col) == 1).all())


def _order_component(weights: sparse.csr_array, moves: int) -> Ints:
    n = weights.shape[0]
    best = min(_first_guesses(weights), key=lambda order: _arrangement_cost(weights, order))
    if _is_path(weights[best][:, best]):
        return best
    rounds = min(20 * n, moves // n) // 3
    if not rounds:
        return best
    arrays = weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data
    typical, random = weights.data.sum() / n, np.random.default_rng(0)
    for temperature in (1.0, 0.5, 0.15):
        check_deadline()
        annealed = best.astype(np.int64)
        _anneal(*arrays, annealed, np.geomspace(temperature * typical, 0.01 * typical, rounds), random)
        if _arrangement_cost(weights, annealed) < _arrangement_cost(weights, best) * (1 - 1e-12):
            best = annealed
    return best


def _first_guesses(weights: sparse.csr_array) -> Iterator[Ints]:
    n = weights.shape[0]
    yield np.arange(n)
    yield (banded := csgraph.reverse_cuthill_mckee(weights, symmetric_mode=True))
    yield _along_spanning_tree(weights, int(banded[0]))
    if n <= _LARGEST_SPECTRAL:
        fiedler = linalg.eigh(csgraph.laplacian(weights).toarray(), subset_by_index=(1, 1))[1][:, 0]
        yield np.argsort(fiedler, kind="stable")


def _along_spanning_tree(weights: sparse.csr_array, root: int) -> Ints:
    """Lay out the heaviest spanning tree so that about log N of its edges cross any cut.

    Each subtree gets an interval. Its largest branch goes to the end away from its parent, and the others alternate
    between the two sides of its top node, the largest outermost.
    """
    n = weights.shape[0]
    downward, parents = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(-weights), root, directed=False)
    sizes, children = [1] * n, [list[int]() for _ in range(n)]
    for node in downward[:0:-1].tolist():
        sizes[parents[node]] += sizes[node]
        children[parents[node]].append(node)
    order = np.empty(n, dtype=np.int64)
    pending = [(root, 0, n, False)]
    while pending:
        check_deadline()
        node, low, high, at_low = pending.pop()
        for child in sorted(children[node], key=lambda child: -sizes[child]):
            if at_low:
                pending.append((child, low, low + sizes[child], True))
                low += sizes[child]
            else:
                pending.append((child, high - sizes[child], high, False))
                high -= sizes[child]
            at_low = not at_low
        order[low] = node
    return order


@kernel
def _anneal(
    starts: Ints, others: Ints, weights: Floats, order: Ints, temperatures: Floats, random: np.random.Generator
) -> None:
    """Slide each node in turn to a nearby site, drawn by its Boltzmann weight, once at each of `temperatures`."""
    n = len(order)
    sites = np.empty(n, dtype=np.int64)
    for site in range(n):
        sites[order[site]] = site
    pull = np.zeros(n)  # A node's weight to the right less its weight to the left.
    for node in range(n):
        for k in range(starts[node], starts[node + 1]):
            pull[node] += weights[k] if sites[others[k]] > sites[node] else -weights[k]
    link = np.zeros(n)  # The sliding node's row of the matrix.
    for temperature in temperatures:
        for node in range(n):
            for k in range(starts[node], starts[node + 1]):
                link[others[k]] = weights[k]
            _slide(order, sites, pull, link, node, _draw_site(order, pull, link, sites[node], temperature, random))
            for k in range(starts[node], starts[node + 1]):
                link[others[k]] = 0.0


@kernel
def _draw_site(
    order: Ints, pull: Floats, link: Floats, home: int, temperature: float, random: np.random.Generator
) -> int:
    best, lowest = home, temperature * np.log(random.standard_exponential())  # The Gumbel trick: no normalising pass.
    for way in (-1, 1):
        cost, own = 0.0, way * pull[order[home]]
        for distance in range(1, min(_REACH, home if way < 0 else len(order) - 1 - home) + 1):
            other = order[home + way * distance]
            cost += way * pull[other] + 2 * link[other] - own
            own -= 2 * link[other]
            if cost < lowest + 8 * temperature:
                noisy = cost + temperature * np.log(random.standard_exponential())
                if noisy < lowest:
                    best, lowest = home + way * distance, noisy
    return best


@kernel
def _slide(order: Ints, sites: Ints, pull: Floats, link: Floats, node: int, target: int) -> None:
    way = 1 if target > sites[node] else -1
    for site in range(sites[node], target, way):
        other = order[site + way]
        pull[node] -= 2 * way * link[other]
        pull[other] += 2 * way * link[other]
        order[site], sites[other] = other, site
    order[target], sites[node] = node, target
