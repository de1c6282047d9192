"""The usual script for a posterior, compiled: Metropolis updates of one node's event times, for SEIR from one source.

`times[node]` are those of becoming E, I and R, and inf if that is after the last test. A source has the first two at 0.
As no move of one node replaces the source, the chain also visits several, and counts the sweeps with one.
"""

import numba
import numpy as np

SECOND_SOURCE = 0.5  # Its odds, times the number of nodes.


@numba.njit(inline="always")
def _is_infectious(own, time):
    return own[1] <= time < own[2]


@numba.njit(inline="always")
def _exposure(own, until):
    return max(min(own[2], until) - own[1], 0.0)


@numba.njit(inline="always")
def _log_stay(begin, end, rate, last):
    if begin >= last:
        return 0.0
    return -rate * (min(end, last) - begin) + (np.log(rate) if end < last else 0.0)


@numba.njit(nogil=True)
def sweeps(count, times, pressures, edges, tests, rates, outputs, step, random):
    """The counts `[output, node, compartment]` and the number of draws. `pressures` are those at each infection."""
    (starts, others, weights), (sigma, gamma), last, n = edges, rates, outputs[-1], len(times)
    counts, draws, new = np.zeros((len(outputs), n, 4), np.int64), 0, np.empty(3)
    changed, sources = np.empty(n), int((times[:, 1] == 0).sum())
    for _ in range(count):
        for node in range(n):
            old, kind, log = times[node], random.random(), 0.0
            new[0], new[1], new[2] = old[0], old[1], old[2]
            if kind < 0.4:  # Anew: never infected, a source, or infected at a uniform time. The stays are the prior's.
                new[0] = np.inf if kind < 0.1 else 0.0 if kind < 0.2 else last * random.random()
                new[1] = new[0] and new[0] + random.exponential(1 / sigma)
                new[2] = new[1] + random.exponential(1 / gamma)
                log = np.log(last / 2) * (int(0 < new[0] < np.inf) - int(0 < old[0] < np.inf))
            elif kind < 0.55:
                new[2] = new[1] + random.exponential(1 / gamma)
            else:
                which = int((kind - 0.55) / 0.15)
                new[which] += step * random.standard_normal()
                if not (0 < old[which] < last and 0 < new[which] < last and new[0] <= new[1] <= new[2]):
                    continue
                log = _log_stay(new[0], new[1], sigma, last) - _log_stay(old[0], old[1], sigma, last)
                log += _log_stay(new[1], new[2], gamma, last) - _log_stay(old[1], old[2], gamma, last)
            for k in range(3):
                new[k] = new[k] if new[k] < last else np.inf
            more = int(new[1] == 0) - int(old[1] == 0)
            if sources + more == 0 or (new[0] == old[0] and new[1] == old[1] and new[2] == old[2]):
                continue
            log += more * np.log(SECOND_SOURCE / n)
            for k in range(tests[0][node], tests[0][node + 1]):
                log += tests[2][k, int(_is_infectious(new, tests[1][k]))]
                log -= tests[2][k, int(_is_infectious(old, tests[1][k]))]
            own, ratio = 0.0, 1.0
            for k in range(starts[node], starts[node + 1]):
                other, weight = times[others[k]], weights[k]
                until = min(other[0], last)
                log -= weight * (_exposure(new, until) - _exposure(old, until))
                log -= weight * (_exposure(other, min(new[0], last)) - _exposure(other, min(old[0], last)))
                own += weight * _is_infectious(other, new[0])
                changed[others[k]] = before = pressures[others[k]]
                shift = int(_is_infectious(new, other[0])) - int(_is_infectious(old, other[0]))
                if shift and other[0] > 0:
                    changed[others[k]] = after = before + shift * weight
                    ratio *= after / before if after > 1e-9 else 0.0
            own = own if 0 < new[0] < np.inf else 1.0
            if random.random() < np.exp(log) * ratio * own / pressures[node]:
                old[0], old[1], old[2], pressures[node], sources = new[0], new[1], new[2], own, sources + more
                for k in range(starts[node], starts[node + 1]):
                    pressures[others[k]] = changed[others[k]]
        if sources == 1:
            draws += 1
            for output, time in enumerate(outputs):
                for node in range(n):
                    row = times[node]
                    counts[output, node, int(row[0] <= time) + int(row[1] <= time) + int(row[2] <= time)] += 1
    return counts, draws
