"""SI and SIR on a tree from independent starts, for which message passing is exact (Karrer and Newman, 2010)."""

import numpy as np
from scipy import integrate

ROUNDING = 1e-9  # Of the integration.


def tree_marginals(n, arcs, rates, gamma, chances, times):
    """`[time, node, S I R]`. Row k of `arcs` is (tail, head), and row k ^ 1 is its reverse."""
    tails, heads = arcs.T

    def derivative(_, values):
        """By arc, the tail's chance of having transmitted were the head not there; and by node, that of R."""
        sent, recovered = values[: len(arcs)], values[len(arcs) :]
        logs = np.log1p(-np.minimum(sent, 1 - 1e-16))
        spared = np.log1p(-np.minimum(chances, 1 - 1e-16)) + np.bincount(heads, logs, n)
        ever = -np.expm1(spared[tails] - logs[np.arange(len(arcs)) ^ 1])
        return np.append(rates * (ever - sent) - gamma[tails] * sent, gamma * (-np.expm1(spared) - recovered))

    solved = integrate.solve_ivp(
        derivative, (0, times[-1]), np.zeros(len(arcs) + n), "DOP853", times, rtol=1e-12, atol=1e-16
    )
    rows = []
    for values in solved.y.T:
        spared = 1 - chances
        np.multiply.at(spared, heads, 1 - values[: len(arcs)])
        rows.append(np.column_stack([spared, 1 - spared - values[len(arcs) :], values[len(arcs) :]]))
    return np.array(rows)
