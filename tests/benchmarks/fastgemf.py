"""Our sampler beside FastGEMF on a random network of 100,000 nodes, both on one core. Run it on an idle machine."""

import time

import fastgemf
import networkx as nx
import numpy as np

import mpsepi as me
from tests.benchmarks.tables import head, row, span, times

NODES, DEGREE, INFECTED = 100_000, 10, 1000
TAU, GAMMA, UNTIL = 0.2, 1.0, 4.0
OUR_RUNS, THEIR_RUNS = 200, 2
QUEUES = "Array", "SortedList"  # FastGEMF is timed with each, and the faster counts.


def cpu_timed(call):
    began = time.process_time()
    return call(), time.process_time() - began


def their_run(preset, adjacency, queue):
    """The number infected at the end, and the seconds of the events alone."""
    schema = fastgemf.ModelSchema(preset).define_compartment(list(dict.fromkeys(preset))).add_network_layer("contacts")
    schema.add_node_transition("recovery", "I", preset[-1], "gamma")
    schema.add_edge_interaction("infection", "S", "I", "I", "contacts", "tau")
    model = fastgemf.ModelConfiguration(schema).add_parameter(tau=TAU, gamma=GAMMA).get_networks(contacts=adjacency)
    start = (np.arange(NODES) < INFECTED).astype(int)
    simulation = fastgemf.Simulation(model, queue, {"exact": start}, {"time": UNTIL})

    def follow():
        while not simulation.stop_condition():
            simulation.forward()

    seconds = cpu_timed(follow)[1]
    moments, counts, *_ = simulation.get_results()
    return counts[1, np.searchsorted(moments, UNTIL) - 1], seconds


def race(preset, adjacency):
    """Ours is a whole `evolve` call, set-up included. FastGEMF's mean must be within the spread of our runs."""
    problem = getattr(me, preset)(TAU, GAMMA), adjacency, {"I": range(INFECTED)}, UNTIL
    options = {"method": "gillespie", "tol": 0.5, "seed": 0, "workers": 1}
    me.evolve(problem[0], nx.path_graph(2), {"I": [0]}, UNTIL, **options)  # It may compile.
    run, ours = cpu_timed(lambda: me.evolve(*problem, runs=OUR_RUNS, **options))
    found = np.array([[their_run(preset, adjacency, queue) for _ in range(THEIR_RUNS)] for queue in QUEUES])
    counts, theirs = found[..., 0], found[..., 1].mean(axis=1).min()
    chances = run.state(UNTIL).count_distribution("I").values
    mean = chances @ np.arange(NODES + 1)
    error = np.sqrt(chances @ (np.arange(NODES + 1) - mean) ** 2 * (1 / counts.size + 1 / OUR_RUNS))
    assert abs(counts.mean() - mean) < 4 * error, "the two samplers disagree"
    agreed = f"{mean:,.0f} and {counts.mean():,.0f} ± {error:,.0f}"
    row(preset, span(ours / OUR_RUNS), span(theirs), times(theirs * OUR_RUNS / ours), agreed)


if __name__ == "__main__":
    graph = nx.gnm_random_graph(NODES, NODES * DEGREE // 2, seed=0)
    head("model", f"mpsepi, a run of {OUR_RUNS}", "FastGEMF, a run", "ratio", "infected at the end")
    for name in ("SIR", "SIS"):
        race(name, nx.to_scipy_sparse_array(graph, dtype=float))
