"""The closures from their definitions, one jump at a time on dense tables, without any of mpsepi."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

from tests.oracle import marginals_of


def numbered_jumps(case):
    place, column = {node: k for k, node in enumerate(case.graph)}, case.compartments.index
    return [
        (tuple(place[node] for node in nodes), tuple(map(column, before)), tuple(map(column, after)), rate)
        for nodes, before, after, rate in case.jumps()
    ]


def integrated(change, start, times, method="LSODA"):
    def flat(_, y):
        return change(y.reshape(start.shape)).ravel()

    found = solve_ivp(flat, (0, times[-1]), start.ravel(), method, times, rtol=1e-10, atol=1e-14)
    assert found.success
    return found.y.T.reshape(-1, *start.shape)


def start_of(case, joint):
    return case.start_vector.reshape(case.shape) if joint is None else joint


def mean_field(case, joint=None, **options):
    """The master equation's own slope, at the product of the marginals."""

    def change(p):
        product = np.ones(1)
        for row in p:
            product = np.outer(product, row).ravel()
        return marginals_of((case.generator @ product).reshape(case.shape))

    return integrated(change, marginals_of(start_of(case, joint)), case.times, **options)


def homogeneous(case, joint=None, **options):
    jumps, n = numbered_jumps(case), len(case.graph)

    def change(shares):
        slope = np.zeros_like(shares)
        for _, before, after, rate in jumps:
            for old, new in zip(before, after, strict=True):
                slope[old] -= (flux := rate * shares[list(before)].prod() / n)
                slope[new] += flux
        return slope

    shares = integrated(change, marginals_of(start_of(case, joint)).mean(axis=0), case.times, **options)
    return np.repeat(shares[:, None], n, axis=1)


def pair(case, joint=None, **options):
    """The textbook's moment equations, with triples [a s t] = [a s][s t] / [s]. A node's table is a diagonal one."""
    jumps, joint, n = numbered_jumps(case), start_of(case, joint), len(case.graph)
    groups = [(i, i) for i in range(n)] + sorted({tuple(sorted(jump[0])) for jump in jumps if len(jump[0]) == 2})
    number = {group: k for k, group in enumerate(groups)}
    start = np.zeros((len(groups), *case.shape[:1] * 2))
    for configuration in itertools.product(*map(range, case.shape)):
        for k, (i, j) in enumerate(groups):
            start[k, configuration[i], configuration[j]] += joint[configuration]

    def change(tables):
        slope = np.zeros_like(tables)
        for nodes, before, after, rate in jumps:
            order = slice(None, None, 1 if nodes[0] <= nodes[-1] else -1)
            own = number[(nodes[0], nodes[-1])[order]]
            flux = rate * tables[own][(before[0], before[-1])[order]]
            if len(nodes) == 2:
                slope[own][before[order]] -= flux
                slope[own][after[order]] += flux
            for node, old, new in zip(nodes, before, after, strict=True):
                slope[node, old, old] -= flux
                slope[node, new, new] += flux
                alone = tables[node, old, old]
                hazard = rate if len(nodes) == 1 else np.clip(flux / alone, 0, rate) if alone > 0 else 0
                for k in (k for k in range(n, len(groups)) if k != own and node in groups[k]):
                    rows, slopes = (each[k] if groups[k][0] == node else each[k].T for each in (tables, slope))
                    slopes[old] -= hazard * rows[old]
                    slopes[new] += hazard * rows[old]
        return slope

    return np.einsum("tnss->tns", integrated(change, start, case.times, **options)[:, :n])


ORACLES = {"mean-field": mean_field, "pair": pair, "homogeneous": homogeneous}
