"""Layers, rates from attributes, the further presets, and EoN's transition graphs."""

import EoN
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import mpsepi as me
from tests.oracle import Case, sir_case

HOME, WORK = nx.Graph([(0, 1), (2, 3)]), nx.DiGraph([(1, 2, {"weight": 2}), (0, 1), (4, 3)])
RING = nx.cycle_graph(4)


def rules(*texts):
    """From "I S > I I 2"."""
    return [(tuple(a.split()), tuple(b.split()[:-1]), float(b.split()[-1])) for a, b in (t.split(">") for t in texts)]


@pytest.mark.parametrize("method", ["mps", "exact"])
def test_layers_are_one_network_with_their_rates_as_weights(method):
    merged = nx.MultiDiGraph()
    merged.add_weighted_edges_from(
        [(0, 1, 1.5), (1, 0, 1.5), (2, 3, 1.5), (3, 2, 1.5), (1, 2, 0.8), (0, 1, 0.4), (4, 3, 0.4)]
    )
    model, network = me.SIR(me.Layers(home=1.5, work=0.4), 0.5), me.Layers(home=HOME, work=WORK)
    run = me.evolve(model, network, {"I": [0]}, 2, method=method)
    assert np.abs(run.marginals - sir_case(merged, 1, 0.5, [0], [2]).marginals).max() <= run.error + 1e-12
    assert model.parameters == {"tau_home": 1.5, "tau_work": 0.4, "gamma": 0.5}
    written = me.Model(list(map(str, model.reactions)), **model.parameters)
    assert (me.compile(written, network).to_sparse() != me.compile(model, network).to_sparse()).nnz == 0


def test_a_layer_that_nothing_uses_is_noticed():
    with pytest.warns(me.InputWarning, match='No reaction happens in the layer "work"'):
        me.compile(me.SI(me.Layers(home=1)), me.Layers(home=HOME, work=WORK))


def test_rates_come_from_attributes_of_graphs_and_contacts():
    table = pd.DataFrame({"age": ["old", "young", "old", "young", "old"], "recovery": [0.1, 0.2, 0.3, 0.4, 0.5]})
    graph, contacts = RING.copy(), me.Contacts.from_rows([(0, 2, *edge) for edge in RING.edges], nodes=RING)
    nx.set_node_attributes(graph, table.to_dict("index"))
    model = me.SIR(me.by_attribute("age", {"old": 2, "young": 0.5}), me.by_attribute("recovery"))
    truth = sir_case(RING, {0: 2, 1: 0.5, 2: 2, 3: 0.5}, table.recovery.to_dict(), [0], [2]).marginals
    for network in (graph, contacts.with_attributes(table), contacts.with_attributes(table).aggregate()):
        run = me.evolve(model, network, {"I": [0]}, 2)
        assert np.abs(run.marginals - truth).max() <= run.error


@pytest.mark.parametrize(
    ("model", "names", "written"),
    [
        (
            me.presets.births_and_deaths(2, 0.5, 0.7, 0.2),
            "S I R V",
            rules("I S > I I 2", "I > R 0.5", "V > S 0.7", "S > V 0.2", "I > V 0.2", "R > V 0.2"),
        ),
        (
            me.presets.two_strains(2, 1, 0.7, 0.2),
            "S I1 I2",
            rules("I1 S > I1 I1 2", "I2 S > I2 I2 1", "I1 > S 0.7", "I2 > S 0.2"),
        ),
        (me.presets.voter(0.8, 0.1), "A B", rules("A B > A A 0.8", "B A > B B 0.8", "A > B 0.1", "B > A 0.1")),
        (me.presets.rumour(2, 0.7), "S I R", rules("I S > I I 2", "I I > I R 0.7", "I R > R R 0.7")),
        (
            me.presets.predator_prey(2, 1.2, 0.4),
            "V Prey Predator",
            rules("Prey V > Prey Prey 2", "Predator Prey > Predator Predator 1.2", "Predator > V 0.4"),
        ),
    ],
)
def test_a_preset_is_its_textbook_chain(model, names, written):
    start = {name: {node: 0.9} for node, name in enumerate(names.split()[1:])}
    case = Case(names.split(), written, RING, start, [1.5])
    assert np.abs(me.evolve(model, RING, start, 1.5).state(1.5).to_dense() - case.joints[0]).max() < 1e-3


class Random(np.random.Generator):
    """EoN 2.0 draws weighted edges with `choice`, which NumPy answers with an array that it then cannot look up."""

    def choice(self, items):
        return items[self.integers(len(items))]


def eon_problem(directed):
    graph = nx.DiGraph([(0, 1), (1, 0), (1, 2), (2, 3), (0, 3)]) if directed else RING.copy()
    nx.set_edge_attributes(graph, {edge: {"weight": 9, "closeness": 0.5 + k} for k, edge in enumerate(graph.edges)})
    nx.set_node_attributes(graph, {node: 0.5 + node for node in graph}, "frailty")
    own, induced = nx.DiGraph(), nx.DiGraph()
    own.add_edge("E", "I", rate=1.5, weight_label="frailty")
    own.add_edge("I", "R", rate=0.4, rate_function=lambda _, node, power: (1 + node) ** power)
    own.add_edge("R", "S", rate=0.3)
    induced.add_edge(("I", "S"), ("I", "E"), rate=0.9, weight_label="closeness")
    induced.add_edge(("E", "S"), ("E", "E"), rate=0.5, rate_function=lambda _, source, target: 2 * (source < target))
    induced.add_edge(("R", "E"), ("R", "R"), rate=0.8)
    return graph, own, induced


@pytest.mark.parametrize("directed", [False, True])
def test_eons_transition_graphs_give_what_eon_samples(directed):
    problem, options, runs = eon_problem(directed), {"spont_kwargs": {"power": 0.5}}, 4000
    run = me.evolve(*me.from_eon(*problem, **options), {"I": [0]}, 1.5, tol=1e-4)
    start, counts, random = (
        {0: "I", 1: "S", 2: "S", 3: "S"},
        0 * run.marginals[0].to_pandas(),
        Random(np.random.PCG64(1)),
    )
    for _ in range(runs):
        path = EoN.Gillespie_simple_contagion(
            *problem, start, "SEIR", tmax=1.5, return_full_data=True, rng=random, **options
        )
        for node, status in path.get_statuses(time=1.5).items():
            counts.iat[node, counts.columns.get_loc(status)] += 1
    chances = run.marginals.values[0]
    assert (np.abs(counts.to_numpy() / runs - chances) < 4 * np.sqrt(chances * (1 - chances) / runs) + 1e-3).all()


def transitions(*edge, **data):
    return nx.DiGraph([(*edge, data)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: me.compile(me.SI(me.Layers(hom=1)), me.Layers(home=HOME)), 'lacks.*Did you mean "home"'),
        (lambda: me.compile(me.SI(me.Layers(home=1)), HOME), r"Layers\(home=graph"),
        (lambda: me.compile(me.SI(1), {"home": HOME}), "Layers or Schedule"),
        (lambda: me.compile(me.SI(1), me.Layers(home=3)), "In the layer home: The network is 3"),
        (lambda: me.compile(me.SI(1), me.Schedule({0: me.Layers(home=HOME)})), "a schedule holds graphs"),
        (lambda: me.SIR(1, me.Layers(home=1)), "cannot have a rate for each layer"),
        (lambda: me.SI(1).with_rates(tau=me.Layers(home=1)), "when the model is made"),
        (lambda: me.Model(["I -> R : 1 @ home"]), "two nodes and the name of a layer"),
        (lambda: me.Layers({"at home": HOME}), "another name"),
        (lambda: me.compile(me.SI(me.by_attribute("age")), HOME), '"age", which is absent from 4 nodes, such as 0'),
        (lambda: me.compile(me.SI(me.by_attribute("club")), nx.karate_club_graph()), 'club of node 0 is "Mr. Hi"'),
        (lambda: me.compile(me.SI(me.by_attribute("club", {"Mr. Hi": 1})), nx.karate_club_graph()), '"Officer"'),
        (lambda: me.from_eon(RING, transitions("I", "R"), nx.DiGraph()), "has no rate"),
        (lambda: me.from_eon(RING, transitions(1, 2, rate=1), nx.DiGraph()), "relabel_nodes"),
        (lambda: me.from_eon(RING, transitions("I", "R", rate=1, weight_label="w"), nx.DiGraph()), "at 0 that is None"),
        (lambda: me.from_eon(RING, nx.DiGraph(), transitions(("I", "S"), ("R", "I"), rate=1)), "same first status"),
        (lambda: me.from_eon(RING, RING, nx.DiGraph()), "DiGraph of transitions"),
    ],
)
def test_bad_layers_attributes_and_transitions_are_refused(call, message):
    with pytest.raises(me.InputError, match=message):
        call()
