"""The contact process at its critical point, on the infinite line. Writes to ./results.

Prevalence decays as t^−δ. Series expansions by Jensen and Dickman give τ/γ = 1.648925 and δ = 0.159464.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mpsepi as me

DELTA = 0.159464
until = float(sys.argv[1]) if len(sys.argv) > 1 else 1000
times = until / 2.0 ** np.arange(8, -1, -1)

print("Out to time 1,000 this takes about a quarter of an hour. Give an earlier time as the argument.", flush=True)
run = me.evolve_line(me.SIS(tau=1.648925, gamma=1), {"I": 1.0}, times, window=4, tol=1e-3)
density = run.marginals.sel(node=0, compartment="I").values
exponents = -np.diff(np.log2(density))
errors = run.error * (1 / density[1:] + 1 / density[:-1]) / np.log(2)
print(run, f"Bond {run.diagnostics.max_bond.item()}, {run.diagnostics.seconds.item():.0f} seconds.")
for time, exponent, error in zip(times[1:], exponents, errors, strict=True):
    print(f"  from time {time / 2:g} to {time:g}: δ = {exponent:.4f} ± {error:.4f}")

figure = Figure(figsize=(10, 4), layout="constrained")
decay, slope = figure.subplots(1, 2)
decay.loglog(times, density, "o", label="mpsepi")
decay.loglog(times, density[-1] * (times / until) ** -DELTA, "k--", linewidth=1, label="the published slope")
decay.set(xlabel="time", ylabel="prevalence")
decay.legend(frameon=False)
slope.errorbar(times[1:], exponents, errors, fmt="o")
slope.axhline(DELTA, color="k", linestyle="--", linewidth=1)
slope.set(xscale="log", xlabel="time", ylabel="exponent since half that time")
Path("results").mkdir(exist_ok=True)
figure.savefig(Path("results", "critical_line.png"), dpi=130)
