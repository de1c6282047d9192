"""A replay must give, path by path, what a whole path with the same random numbers gives."""

import numpy as np
import pytest

from mpsepi.decisions.by_sampler import BySampler
from mpsepi.decisions.choice import call_of
from mpsepi.decisions.edges import Edges
from mpsepi.decisions.offers import is_quiet
from mpsepi.decisions.situation import Situation
from mpsepi.generator.channels import ChannelTable
from mpsepi.model.network import as_network
from mpsepi.solvers.coupling.rounds import Block, Walker
from tests.decisions.oracle import random_question


@pytest.mark.filterwarnings("ignore::mpsepi.InputWarning")
@pytest.mark.parametrize("seed", range(24))
def test_a_replay_with_a_pulse_or_without_an_edge_is_the_whole_path_with_that_change(seed):
    asked, pulse = random_question(seed, 4096)
    model, graph, start, outcome = asked.arguments
    network = as_network(graph)
    situation, edges = Situation(model, network, graph, start, None, outcome.by), Edges.of(network, graph)
    sampler = BySampler(situation, call_of({"tol": None, "workers": 1, "progress": False}))
    table = ChannelTable.of([situation.dynamics(model, network)], outcome.by)
    arm, starts = made = sampler.arm(
        table, situation.base, outcome.counted(model, network.nodes), offered=pulse, edges=edges
    )
    streams = sampler.streams(table, [made], np.column_stack([table.kinds, edges.numbers(table.nodes)]))
    n, keys = len(network.nodes), np.random.default_rng(seed).integers(2**63, size=200)
    walker, rows = Walker(n, np.zeros(1, np.int64)), starts(Block(0, 0, keys, (seed,)), None)
    replayed = {"nodes": np.arange(n), "quiet": is_quiet(streams, arm), "edges": np.arange(len(edges))}
    base, (_, by_node, by_edge) = walker.walk(streams, arm, rows, keys, **replayed)
    for name, changes in (("given", by_node), ("cut", by_edge)):
        for number, change in enumerate(changes):
            marks = getattr(arm, name).copy()
            marks[number] = 1
            whole = walker.walk(streams, arm._replace(**{name: marks}), rows, keys)[0]
            assert change == whole[:, 0].sum() - base[:, 0].sum()
