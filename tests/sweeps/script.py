"""A user's script without a `__main__` guard. After the first point it kills one of its own workers."""

import json
import sys

import networkx as nx
import psutil

import mpsepi as me

seen = {"listening": [], "workers": set()}


def watch(progress):
    workers = psutil.Process().children()
    if progress.fraction > 0 and not seen["listening"]:
        for process in (psutil.Process(), *workers):
            seen["listening"] += [each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"]
        seen["cores"] = [worker.cpu_affinity() for worker in workers if sys.platform == "linux"]
        seen["killed_at"] = progress.fraction
        workers[0].kill()
    seen["workers"] |= {worker.pid for worker in workers if progress.fraction > 0}


print("started")
found = me.sweep(
    me.SIS(1, 1),
    nx.cycle_graph(6),
    times=2,
    sources=[0, 1],
    parameters={"tau": [1, 1.5, 2]},
    method="gillespie",
    runs=200_000,
    tol=0.02,
    seed=1,
    workers=int(sys.argv[1]),
    store="points",
    progress=watch,
)
seen |= {"workers": len(seen["workers"]), "left": len(psutil.Process().children())}
print(json.dumps(seen | {name: found[name].values.tolist() for name in ("marginals", "error", "failure")}))
