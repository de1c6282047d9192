"""The main job on Zachary's karate club: SIS from member 0, checked against sampling. Writes to ./results."""

import sys
from pathlib import Path

import networkx as nx

import mpsepi as me
from mpsepi.cli.app import main

club, folder = nx.karate_club_graph(), Path("results")

print("From the command line. The first run compiles the sweep, which takes about half a minute.\n", flush=True)
folder.mkdir(exist_ok=True)
nx.write_edgelist(club, folder / "karate.csv", delimiter=",", data=False)
command = "run results/karate.csv --model SIS --tau 0.4 --gamma 1 --infected 0 --times 0,1,2,4 --tol 1e-3 --out results"
print(f"$ mpsepi {command}", flush=True)
if status := main(command.split()):
    sys.exit(status)

print("\nFrom Python, with the whole joint distribution.", flush=True)
problem = me.SIS(tau=0.4, gamma=1), club, {"I": [0]}, [1, 2, 4]
run = me.evolve(*problem, weight=None, tol=1e-3)
state = run.state(4)
print(run)
print(f"At time 4 the outbreak is over with probability {state.probability(dict.fromkeys(club, 'S')):.3f}.")
print(f"Member 33 is infected with probability {state.probability({33: 'I'}):.3f},", end=" ")
print(f"or {state.condition({32: 'I'}).probability({33: 'I'}):.3f} if member 32 is.")

sampled = me.evolve(*problem, weight=None, method="gillespie", tol=3e-3, seed=1)
gap = float(abs(run.marginals - sampled.marginals).max())
print(f"{int(sampled.diagnostics.runs):,} Gillespie runs, good to {sampled.error:.1e}, differ by at most {gap:.1e}.")
sys.exit(gap > run.error + sampled.error)
