"""How long Ctrl-C can take: the longest wait for Python to look at a signal, and then the time to unwind."""

import signal
import sys
import time

import networkx as nx

import mpsepi as me
from tests.benchmarks.tables import head, row, span

TICK, MODEL = 0.02, me.SIS(2, 1)


def waits(call, after):
    """Signals come at every tick, and the first one `after` so many seconds interrupts the call."""
    seen = [time.perf_counter()]

    def on_signal(*_):
        seen.append(time.perf_counter())
        if seen[-1] > seen[0] + after:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, on_signal)
    signal.setitimer(signal.ITIMER_REAL, TICK, TICK)
    try:
        call()
    except KeyboardInterrupt:
        return max(map(float.__sub__, seen[1:], seen)), time.perf_counter() - seen[-1]
    raise AssertionError("the call ended before it was interrupted")


def main(long):
    n = 1_000_000 if long else 100_000
    jobs = {
        f"MPS, a path of {n:,}": (nx.path_graph(n), 2, {}, n / 40_000 + 2),
        "MPS at bond 576": (nx.ladder_graph(12), 8, {"dt": 0.2, "max_bond": 576}, 5),
        "Ordering a random network of 1,400": (nx.gnm_random_graph(1400, 5000, seed=1), 2, {"time_limit": 60}, 4),
        "Exact, 2^24 configurations": (nx.path_graph(24), 2, {"method": "exact"}, 5),
        f"Sampling, a path of {n:,}": (nx.path_graph(n), 2, {"method": "gillespie", "tol": 0.1}, n / 100_000 + 3),
    }
    head("work", "longest wait", "unwinding")
    for name, (graph, until, options, after) in jobs.items():
        me.evolve(MODEL, nx.wheel_graph(13), {"I": 0.3}, 0.1, **options)  # Compiles.
        row(name, *map(span, waits(lambda: me.evolve(MODEL, graph, {"I": 0.3}, until, **options), after)))  # noqa: B023


if __name__ == "__main__":
    main("--long" in sys.argv)
