"""Growth of time and peak memory with the network, the bond, the horizon and the number of output times.

Each row runs in a fresh process. Its memory is what the call adds to a process that has already made a tiny run.
"""

import multiprocessing
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import networkx as nx
import numpy as np
import psutil
from scipy import special

import mpsepi as me
from tests.benchmarks.cases import worst
from tests.benchmarks.tables import figure, head, row, small, span, timed, times

MODEL, SHORT = me.SIS(2, 1), 200


@dataclass(frozen=True)
class Cost:
    seconds: float
    added: float
    peak: float
    error: float | None
    ends: np.ndarray  # At the last time: on a path the marginals of its ends, and on a tree every node's error.


def watched(call):
    """Its result, and the process's size before it and at most."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    try:
        return call(), sizes[0], max(sizes)
    finally:
        done.set()
        watcher.join()


def on_a_path(n, initial, outputs, options):
    me.evolve(MODEL, nx.path_graph(8), initial if initial["I"] == 0.3 else {"I": [0]}, outputs, **options)

    def call():
        graph = nx.path_graph(n)
        return timed(lambda: me.evolve(MODEL, graph, initial, outputs, **options))

    (run, taken), before, peak = watched(call)
    assert run.converged or "dt" in options
    return Cost(taken, peak - before, peak, run.error, run.marginals.values[-1, np.r_[: SHORT // 2, -SHORT // 2 : 0]])


def on_a_tree(depth, time=14):
    """SI from the root. A node's time of infection is a sum of exponentials, one for each edge on the way."""
    me.evolve(me.SI(1), nx.balanced_tree(2, 4), {"I": [0]}, time, method="tree")
    tree = nx.balanced_tree(2, depth)
    run, before, peak = watched(lambda: me.evolve(me.SI(1), tree, {"I": [0]}, time, method="tree"))
    off = run.marginals.values[0, 1:, 1] - special.gammainc(
        [node.bit_length() - 1 for node in range(2, len(tree) + 1)], time
    )
    assert run.converged and abs(off).max() <= run.error
    return Cost(run.seconds, peak - before, peak, run.error, off)


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def cost(n, infected=0.3, outputs=2, **options):
    return apart(on_a_path, n, {"I": infected}, outputs, options)


def size(value):
    return f"{figure(value / 2**30)} GiB" if value >= 2**30 else f"{figure(value / 2**20)} MiB"


def series(name, costs, notes=()):
    head(name, "time", "over the last", "memory", "over the last", *(title for title, _ in notes))
    before = None
    for label, each in costs:
        growth = (times(each.seconds / before.seconds), times(each.added / before.added)) if before else ("", "")
        row(label, span(each.seconds), growth[0], size(each.added), growth[1], *(note(each) for _, note in notes))
        before = each


def main(long):
    short = me.evolve(MODEL, nx.path_graph(SHORT), {"I": 0.3}, 2, tol=1e-6).marginals.values[0]

    def verified(each):
        """By time 2 nothing crosses a hundred nodes, so a long path's ends are those of a short one."""
        off = worst(each.ends, short)
        assert off <= each.error
        return small(off)

    notes = ("whole process", lambda each: size(each.peak)), ("`error`", lambda each: small(each.error))
    sizes = (1_000, 10_000, 100_000, *[1_000_000] * long)
    series("nodes", ((f"{n:,}", cost(n)) for n in sizes), (*notes, ("true error", verified)))
    series("nodes, one source", ((f"{n:,}", cost(n, [n // 2])) for n in sizes))
    trees = ((f"{2 ** (depth + 1) - 1:,}", apart(on_a_tree, depth)) for depth in (10, 13))
    series("a binary tree", trees, (*notes, ("off the gamma law by", lambda each: small(abs(each.ends).max()))))
    series("bond dimension", ((bond, cost(2_000, outputs=10, dt=0.25, max_bond=bond)) for bond in (8, 16, 32)))
    series("horizon", ((end, cost(2_000, outputs=end, dt=0.1, max_bond=12)) for end in (4, 8, 16)))
    counts = (5, 50, 500)
    series(
        "output times", ((k, cost(2_000, outputs=np.linspace(0, 5, k + 1)[1:], dt=0.01, max_bond=12)) for k in counts)
    )


if __name__ == "__main__":
    main("--long" in sys.argv)
