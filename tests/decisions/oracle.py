"""Derivatives and plans by dense finite differences and exhaustive search, without any of mpsepi's solvers."""

import itertools
from dataclasses import dataclass, field, replace

import networkx as nx
import numpy as np
from scipy.sparse.linalg import expm_multiply

import mpsepi as me
from tests.oracle import marginals_of, sir_case
from tests.solvers.transitions.oracle import as_varying, expected_moves, moves_in
from tests.solvers.varying_oracle import Course, random_evidence, random_varying

STEP, NOISE = 1e-4, 3e-8  # Of the finite differences.


@dataclass
class Asked:
    """A case with an outcome, and evidence until `now`."""

    case: object
    move: tuple
    nodes: list
    seen: list
    now: float
    truths: dict = field(default_factory=dict)

    @property
    def outcome(self):
        return me.Outcome(" -> ".join(self.move), self.case.times[-1], self.nodes)

    @property
    def arguments(self):
        return self.case.model, self.case.network, self.case.start, self.outcome

    def count(self, **changes):
        by_node = expected_moves(replace(as_varying(self.case), **changes), {self.move}, self.seen)[-1]
        return sum(count for node, count in zip(self.case.graph, by_node, strict=True) if node in self.nodes)

    def with_rule(self, number, factor):
        """The rules, with one of them so many times as fast from now on."""
        rules = list(self.case.rules)
        before, after, rate, layer = rules[number]

        def at(time):
            value, own = rate.at(time), factor if time > self.now else 1.0
            return {node: own * each for node, each in value.items()} if isinstance(value, dict) else own * value

        rules[number] = before, after, Course(rate.given, at, (*rate.breaks, self.now)), layer
        return {"rules": rules}

    def with_edge(self, edge, factor, directed):
        def scaled(layer):
            def at(time):
                graph = nx.MultiDiGraph(layer.at(time))
                for *ends, data in graph.edges(data=True):
                    if time > self.now and tuple(ends) in (edge, edge if directed else edge[::-1]):
                        data["weight"] = factor * data.get("weight", 1)
                return graph

            return Course(layer.given, at, (*layer.breaks, self.now))

        return {"layers": {name: scaled(layer) for name, layer in self.case.layers.items()}}

    def with_pulse(self, pulse, nodes):
        """It follows what is seen at its time."""
        chances = dict.fromkeys(nodes, pulse.probability)
        return {"pulses": [*self.case.pulses, *((t + 1e-10, pulse.before, pulse.after, chances) for t in pulse.times)]}

    def slope(self, changed):
        return (self.count(**changed(1 + STEP)) - self.count(**changed(1 - STEP))) / (2 * STEP)


def random_question(seed, most_configurations=64, evidence=False):
    """Any diagram, with schedules, functions, contacts and pulses; and a pulse to offer."""
    random, case = np.random.default_rng([seed, 3]), random_varying(seed, most_configurations)
    seen = [each for each in random_evidence(case, seed) if each[0] < 0.8 * case.times[-1]] * evidence
    case, nodes, moves = replace(case, times=case.times[-1:]), list(case.graph), moves_in(case)
    nodes = nodes if random.random() < 0.6 else nodes[: 1 + len(nodes) // 2]
    asked = Asked(case, moves[random.integers(len(moves))], nodes, seen, max((s[0] for s in seen), default=0.0))
    time = asked.now + random.choice([0, random.random()]) * (case.times[-1] - asked.now) / 2
    return asked, me.Pulse(
        time, " -> ".join(random.choice(case.compartments, 2, replace=False)), random.uniform(0.5, 1)
    )


def beside_the_truth(asked, pulse, seed, /, **options):
    """The sensitivities, and pairs of one of their numbers and its true value: the count, and one of each kind."""
    found = me.sensitivities(*asked.arguments, observations=asked.seen, pulse=pulse, **options)
    random, edges, truths = np.random.default_rng([seed, 4]), found.network_edges, asked.truths
    rule, node = random.integers(len(asked.case.rules)), list(asked.case.graph)[random.integers(len(asked.case.graph))]
    edge = edges.named([number := random.integers(len(edges))])[0] if len(edges) else None
    if not truths:
        truths |= {"count": asked.count(), "pulsed": asked.count(**asked.with_pulse(pulse, [node]))}
        truths["rule"] = asked.slope(lambda factor: asked.with_rule(rule, factor))
        truths["edge"] = edge and asked.slope(lambda factor: asked.with_edge(edge, factor, edges.directed))
    pairs = [(found.value, truths["count"]), (list(found.reactions.values())[rule], truths["rule"])]
    pairs.append((found.nodes[node], truths["pulsed"] - truths["count"]))
    if found.levels.get(f"k{rule}"):
        pairs.append((found.rates[f"k{rule}"], truths["rule"] / found.levels[f"k{rule}"]))
    if edge:
        pairs.append((found.edges[edge], truths["edge"] / (1 if edges.weights is None else edges.weights[number])))
    return found, pairs


def small_outbreak(seed, n):
    """SIR on a connected network with weights, from one source or from a few that are uncertain."""
    random = np.random.default_rng([seed, 5])
    graph = nx.empty_graph(n)
    graph.add_edges_from((int(random.integers(node)), node) for node in range(1, n))
    density = random.uniform(0.05, 0.5)
    graph.add_edges_from(pair for pair in itertools.combinations(range(n), 2) if random.random() < density)
    nx.set_edge_attributes(graph, {edge: float(random.lognormal(0, 0.6)) for edge in graph.edges}, "weight")
    case = sir_case(graph, float(random.uniform(0.3, 2)), 1.0, [int(random.integers(n))], [float(random.uniform(1, 4))])
    return case if seed % 2 else replace(case, start={"I": dict(enumerate(random.uniform(0, 0.6, n) ** 2))})


def benefits_of_doses(case, chance):
    """A function from nodes to the infections that a dose each averts. One backward solution serves them all."""
    n = len(case.graph)
    susceptible = (np.indices(case.shape) == 0).sum(axis=0).ravel()
    to_come = (susceptible - expm_multiply(case.generator.T * case.times[-1], susceptible.astype(float))).reshape(
        case.shape
    )
    dose, start = (
        np.array([[1 - chance, 0, 0], [0, 1, 0], [chance, 0, 1]]),
        marginals_of(case.start_vector.reshape(case.shape)),
    )

    def count(nodes):
        table = to_come
        for node in range(n):
            table = np.tensordot(dose @ start[node] if node in nodes else start[node], table, 1)
        return float(table)

    return lambda nodes: count(()) - count(nodes)


def benefits_of_cuts(case):
    def count(edges):
        end = replace(case, graph=nx.restricted_view(case.graph, [], edges)).marginals[-1]
        return float(-end[:, 0].sum())

    whole = count([])
    return lambda edges: whole - count(list(edges))


def best_benefit(benefit, candidates, budget, costs=None):
    costs = costs or dict.fromkeys(candidates, 1)
    sizes = range(1, 1 + int(budget / min(costs.values())))
    plans = itertools.chain(*(itertools.combinations(candidates, size) for size in sizes))
    return max(benefit(plan) for plan in plans if sum(costs[each] for each in plan) <= budget)
