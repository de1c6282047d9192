"""Seeded random evidence, and the forward-backward sums over all configurations, without any of mpsepi's."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

import mpsepi as me
from tests.oracle import marginals_of, random_case

KINDS = ("known", "several", "likelihood", "test", "pool", "count", "range")


def likelihood_table(case, seen):
    """The likelihood of one observation at each configuration, in the order of the generator's rows."""
    table = np.array(list(itertools.product(case.compartments, repeat=len(case.graph))))
    column = {node: table[:, k] for k, node in enumerate(case.graph)}
    if isinstance(seen, tuple) and len(seen) == 2:
        return np.prod([likelihood_table(case, (seen[0], *entry)) for entry in seen[1].items()], axis=0)
    if isinstance(seen, tuple):
        _, node, result = seen
        weights = (
            result if isinstance(result, dict) else dict.fromkeys([result] if isinstance(result, str) else result, 1)
        )
        return np.array([weights.get(name, 0) for name in column[node]], dtype=float)
    group = [seen.node] if isinstance(seen, me.Test) else seen.nodes or case.graph
    count = sum(np.isin(column[node], seen.compartment).astype(int) for node in group)
    if isinstance(seen, me.Count):
        least, most = seen.count if isinstance(seen.count, tuple) else (seen.count, seen.count)
        return ((count >= least) & (count <= most)).astype(float)
    positive = np.where(count > 0, seen.sensitivity, 1 - seen.specificity)
    return positive if seen.positive else 1 - positive


def time_of(seen):
    return seen[0] if isinstance(seen, tuple) else seen.time


def propagate(generator, vector, interval):
    """A Taylor series of the generator shifted to have no negative entry, so that rare entries are right too."""
    shift = -generator.diagonal().min(initial=0)
    shifted, pieces = generator + shift * sparse.eye_array(len(vector)), int(shift * interval / 100) + 1
    for _ in range(pieces):
        term, total = vector, vector
        for k in range(1, 60 + int(2 * shift * interval / pieces)):
            term = shifted @ term * (interval / pieces / k)
            total = total + term
        vector = total * np.exp(-shift * interval / pieces)
    return vector


@dataclass
class Truth:
    """Joint distributions at the case's times, with an axis a node."""

    smoothed: np.ndarray
    filtered: np.ndarray
    log_likelihood: float

    def marginals(self, which="smoothed"):
        return np.array([marginals_of(joint) for joint in getattr(self, which)])


def forward_backward(case, observations, start=None):
    """None if the evidence is impossible."""
    stops = sorted({0.0, *case.times, *map(time_of, observations)})
    tables = {stop: np.ones(case.generator.shape[0]) for stop in stops}
    for seen in observations:
        tables[time_of(seen)] *= likelihood_table(case, seen)
    p, forward, log_likelihood = case.start_vector if start is None else start, {}, 0.0
    for stop, interval in zip(stops, np.diff(stops, prepend=0), strict=True):
        p = propagate(case.generator, p, interval) * tables[stop]
        if not p.any():
            return None
        log_likelihood += np.log(p.sum())
        forward[stop] = p = p / p.sum()
    b, both = np.ones(len(p)), {}
    for stop, interval in zip(stops[::-1], np.diff(stops, prepend=0)[::-1], strict=True):
        both[stop] = forward[stop] * b / (forward[stop] @ b)
        b = propagate(case.generator.T, b * tables[stop], interval)
        b /= b.max()
    smoothed, filtered = (np.array([each[time].reshape(case.shape) for time in case.times]) for each in (both, forward))
    return Truth(smoothed, filtered, log_likelihood)


def random_observation(random, case, kind, time, configuration):
    """One that the configuration, a dict, could have given."""
    nodes, names = list(case.graph), case.compartments
    node, marked = (
        nodes[random.integers(len(nodes))],
        random.choice(names, random.integers(1, len(names)), False).tolist(),
    )
    group = [nodes[k] for k in random.choice(len(nodes), random.integers(1, len(nodes) + 1), replace=False)]
    accuracy = random.uniform(0.7, 1, 2) if random.random() < 0.6 else (1.0, 1.0)
    if kind in ("known", "several"):
        return time, node, configuration[node] if kind == "known" else list({configuration[node]: 0, marked[0]: 0})
    if kind == "likelihood":
        return time, node, {name: float(random.lognormal(0, 2)) for name in names}
    if kind == "test":
        return me.Test(time, node, configuration[node] in marked, *accuracy, marked)
    if kind == "pool":
        return me.PooledTest(time, group, any(configuration[each] in marked for each in group), *accuracy, marked)
    group = group if random.random() < 0.5 else None
    count = sum(configuration[each] in marked for each in group or nodes)
    spread = (max(0, count - int(random.integers(3))), count + int(random.integers(3)))
    return me.Count(time, marked, count if kind == "count" else spread, group)


def random_evidence(case, seed, rarity=None, kinds=KINDS):
    """Observations of one random course. With `rarity`, the course favours unlikely turns until it is that rare."""
    random, observations = np.random.default_rng(seed), []
    configurations = list(itertools.product(case.compartments, repeat=len(case.graph)))
    times = np.sort([*random.uniform(0, 1.2 * case.times[-1], random.integers(1, 4)), *random.choice(case.times, 1)])
    p = case.start_vector
    for time, interval in zip(times.tolist(), np.diff(times, prepend=0), strict=True):
        p = propagate(case.generator, p, interval)
        weights = (
            p if rarity is None else (p > 0) / (1 + np.log(np.maximum(p, 1e-300) / rarity ** (1 / len(times))) ** 4)
        )
        drawn = random.choice(len(p), p=weights / weights.sum())
        configuration, p = dict(zip(case.graph, configurations[drawn], strict=True)), np.eye(1, len(p), drawn)[0]
        chosen = random.choice(kinds, random.integers(1, 4))
        observations += [random_observation(random, case, kind, time, configuration) for kind in chosen]
        if rarity is not None:
            observations += [(time, node, name) for node, name in configuration.items() if random.random() < 0.7]
    return [observations[k] for k in random.permutation(len(observations))]


def random_problem(seed, rarity=None, most_configurations=1024):
    case = random_case(seed, most_configurations)
    observations = random_evidence(case, seed, rarity)
    return case, observations, forward_backward(case, observations)


def rare_problem(seed):
    """The first of this seed's problems whose evidence is rarer than 1e-8."""
    problems = (random_problem(1000 * seed + k, (1e-11, 1e-20)[seed % 2]) for k in itertools.count())
    return next(problem for problem in problems if problem[2].log_likelihood < np.log(1e-8))
