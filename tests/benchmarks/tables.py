"""Timing, and printing the figures as Markdown."""

import time

REPEATS = 3


def timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def seconds(call):
    """The best of a few calls, after one that may compile."""
    call()
    return min(timed(call)[1] for _ in range(REPEATS))


def span(value):
    return f"{figure(value)} s" if value >= 1 else f"{figure(value * 1e3)} ms"


def figure(value):
    """To two digits, or as a whole number."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def times(ratio):
    return f"{figure(ratio)}×"


def small(value):
    return f"{value:.1e}".replace("e-0", "e-")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def head(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))
