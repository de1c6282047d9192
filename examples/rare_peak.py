"""How likely are 40 infected at once? SIR on a small world of 50, checked by sampling. Writes to ./results.

`--quick` asks about a few infected instead, which is not rare.
"""

import sys
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

import mpsepi as me

ring = nx.watts_strogatz_graph(50, 4, p=0)
ring.remove_edges_from([(10, 11), (30, 32)])
ring.add_edges_from([(10, 37), (30, 3)])
problem, times, thresholds = (me.SIR(tau=1, gamma=0.3), ring, {"I": [0]}), [1.5, 2, 2.5, 3, 3.5, 4], [25, 30, 35, 40]
if "--quick" in sys.argv:
    times, thresholds = [0.25, 0.5, 0.75, 1], [2, 3, 4, 5]
else:
    print("This takes a few minutes.", flush=True)

watch = {least: lambda state, least=least: state.exceedance("I", least) for least in thresholds}
run = me.evolve(*problem, times, tol=5e-2, watch=watch, rtol=0.3)
print(run, f"Bond {run.diagnostics.max_bond.item()}.")
for tail in run.watched[thresholds[-1]]:
    print(f"  P({thresholds[-1]} or more at time {tail.time.item():g}) = {tail.item():.2e} ± {tail.error.item():.0e}")

figure, agree = Figure(layout="constrained"), run.converged
axes = figure.add_subplot(xlabel="time", ylabel="probability", yscale="log", title="At least so many infected at once")
for colour, (least, tail) in enumerate(run.watched.items()):
    axes.fill_between(times, tail - tail.error, tail + tail.error, color=f"C{colour}", alpha=0.25, linewidth=0)
    axes.plot(times, tail, color=f"C{colour}", label=str(least))
    for time in (times[2], times[-1]) if least < thresholds[-1] else ():
        seen = [me.Count(time, "I", (least, None))]
        sampled = me.log_likelihood(*problem, seen, method="gillespie", tol=0.1, seed=least)
        chance, ours = np.exp(sampled), tail.sel(time=time)
        last = (least, time) == (thresholds[-2], times[-1])
        axes.errorbar(time, chance, chance * sampled.error, fmt="k.", label="sampled" * last)
        agree &= bool(abs(ours - chance) <= ours.error + chance * np.expm1(sampled.error))
        print(f"  {least} or more at time {time:g}: {ours.item():.3g}, and sampled {chance:.3g} ± {sampled.error:.0%}")
figure.legend(loc="outside right center", frameon=False)
Path("results").mkdir(exist_ok=True)
figure.savefig(Path("results", "rare_peak.png"), dpi=130)
sys.exit(not agree)
