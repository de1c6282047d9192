"""Six questions of a statistical physicist, a plot each, and a study of the bond. Writes to ./results.

It takes about a minute. `--quick` loosens the tolerances and shrinks two cases.
"""

import sys
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import stats

import mpsepi as me
from mpsepi.cli.app import main

QUICK = "--quick" in sys.argv
TOL = 1e-2 if QUICK else 1e-4
folder, figure = Path("results"), Figure(figsize=(15, 8), layout="constrained")
folder.mkdir(exist_ok=True)
(pairs, decay, cuts), (tail, settled, rare) = figure.subplots(2, 3)

path = nx.path_graph(60)
run = me.evolve(me.SIS(2, 1), path, {"I": 0.2}, [1, 2, 4, 8], tol=TOL)
figure.colorbar(pairs.imshow(run.state(8).correlation("I"), norm=LogNorm(1e-3, 1, clip=True)), ax=pairs)
pairs.set(title="Correlation of SIS on a path, at time 8", xlabel="node", ylabel="node")
for time in run.times:
    found = run.state(time).correlation_by_distance(path)
    resolved = found.where(found.covariance > 2 * found.error)
    decay.semilogy(found.distance, resolved.correlation, ".-", label=f"time {time:g}, length {found.length.item():.2f}")
decay.set(title="Correlation against distance", xlabel="edges apart")
for rule, line in (("covariance", "-"), ("svd", "--")):
    for colour, time in enumerate((1, 8)):
        spectrum = run.state(time).spectrum(29, rule)[:10]
        cuts.semilogy(spectrum, "o" + line, color=f"C{colour}", markersize=3, label=f"{rule}, time {time}")
cuts.set(title="The spectrum at the middle cut", xlabel="index")

watch = {"counts": lambda state: state.count_distribution("I")[1:28]}
counts = me.evolve(me.SI(1), nx.cycle_graph(100), {"I": [0]}, 2, watch=watch).watched["counts"][0]
tail.semilogy(counts["count"], counts, "o", label="mpsepi")
tail.semilogy(counts["count"], stats.poisson.pmf(counts["count"] - 1, 4), "k-", linewidth=1, label="1 + Poisson(4)")
tail.set(title="SI on a ring of 100, at time 2", xlabel="number infected", ylabel="probability")

families = nx.florentine_families_graph()
for name, state in (
    ("stationary, ε = 0.01", me.stationary(me.SIS(0.6, 1, 0.01), families, tol=TOL)),
    ("quasi-stationary, ε = 0", me.quasi_stationary(me.SIS(0.6, 1), families, tol=TOL)),
):
    settled.plot(state.count_distribution("I"), "o-", label=name)
settled.set(title="SIS among the Florentine families", xlabel="number infected", ylabel="probability")
print(f"Without infection from outside, it dies out at the rate {state.decay_rate:.4f} ± {state.decay_rate.error:.0e}.")

size = 6 if QUICK else 30
found = me.large_deviations(me.SIS(1, 1, 0.2), nx.path_graph(size), "S -> I", np.linspace(-1, 0.6, 9), tol=TOL)
rare.errorbar(found.flow, found.rate_function, found.rate_function_error, found.flow_error, "o-")
rare.set(title=f"Large deviations, SIS on a path of {size}", xlabel="infections a unit of time", ylabel="rate function")

for axes in (decay, cuts, tail, settled):
    axes.legend(frameon=False)
figure.savefig(folder / "studies.png", dpi=110)

nx.write_edgelist(nx.ladder_graph(8), folder / "ladder.csv", delimiter=",", data=False)
scans = "--bonds 2,4 --sizes 4,8" if QUICK else "--sizes 4,8,12,16 --taus 0.25,0.5,1,2"
question = "--model SIS --tau 1 --gamma 1 --chance I=0.2 --times 1,3"
command = f"study results/ladder.csv {question} {scans} --tol 1e-3 --out results"
print(f"$ mpsepi {command}", flush=True)
raise SystemExit(main(command.split()))
