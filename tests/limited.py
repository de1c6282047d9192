"""`python -m tests.limited FLAG MIB CALL...` makes the calls with so much room under `ulimit FLAG`, and prints JSON."""

import json
import resource
import sys
import warnings

import networkx as nx
import numpy as np
import psutil

import mpsepi as me
from mpsepi.state.mps.truncation import Truncation
from mpsepi.state.mps.working import Snapshot, WorkingMPS
from mpsepi.system.resources import address_space, cores

SIS, SIR, START = me.SIS(1, 1), me.SIR(1, 1), {"I": [0]}
SPONTANEOUS = me.Model(["I + S -> I + I : 1", "I -> S : 1", "S -> I : 0.1"])
evolve, infer, stationary, final_size, sweep = me.evolve, me.infer, me.stationary, me.final_size, me.sweep
PATH = nx.path_graph(5)


def share_left_by_a_wide_chain():
    before = address_space().size
    chain = WorkingMPS(Snapshot.of([np.full((1, 2, 1), 0.5)] * 10_000, False), Truncation(100, 0.0, None))
    return chain and address_space().size / before


CALLS = {
    **{
        method: lambda method=method: evolve(SIR, PATH, START, 1, method=method, tol=0.02)
        for method in ("mps", "exact", "gillespie", "pair", "mean-field")
    },
    "infer": lambda: infer(SIR, PATH, me.one_of("I"), [(1, 2, "I")]),
    "stationary": lambda: stationary(SPONTANEOUS, PATH),
    "final_size": lambda: final_size(SIR, PATH, START),
    "sweep": lambda: sweep(SIR, PATH, START, 1, parameters={"tau": [1]}),
    "wide": lambda: evolve(SIS, nx.path_graph(3000), START, 1, max_bond=200, dt=0.5),
    "large": lambda: evolve(SIS, nx.path_graph(24), START, 1, method="exact", time_limit=5),
    "unforeseen": lambda: evolve(SIR, PATH, START, 1, progress=lambda _: np.ones(2**30), method="gillespie"),
    "chain": share_left_by_a_wide_chain,
    "cores": cores,
}


def outcome(name):
    try:
        result = CALLS[name]()
    except me.InputError as refusal:
        return str(refusal)
    return result if isinstance(result, int | float) else "done"


if __name__ == "__main__":
    flag, room, *names = sys.argv[1:]
    kind, used = {"-v": (resource.RLIMIT_AS, "vms"), "-d": (resource.RLIMIT_DATA, "data")}[flag]
    limit = getattr(psutil.Process().memory_info(), used) + int(room) * 2**20
    resource.setrlimit(kind, (limit, limit))
    warnings.simplefilter("ignore")
    print(json.dumps({name: outcome(name) for name in names}))
