"""How far the closures are from the MPS answer, for SIS on a ladder and SIR on a tree. Writes to ./results."""

from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

import mpsepi as me
from mpsepi.report.closures import plot_counts, plot_distances

cases = {
    "SIS on a ladder of 40": (me.SIS(tau=0.8, gamma=1), nx.ladder_graph(20), {"I": 0.1}),
    "SIR on a tree of 31, where the pair closure is exact": (me.SIR(2, 1), nx.balanced_tree(2, 4), {"I": [0]}),
}
figure = Figure(figsize=(10, 9), layout="constrained")
for (title, (model, graph, initial)), row in zip(cases.items(), figure.subfigures(2), strict=True):
    found = me.compare(model, graph, initial, np.linspace(0, 6, 13))
    threshold = me.mean_field_threshold(model, graph)
    print(f"{title}. {found.verdict}")
    print(f"  Mean field has a reproduction number of {threshold.reproduction_number:.2f},", end=" ")
    print(f"and its threshold at tau = {threshold.critical:.3f}.")
    for method, distance in found.distance.max("time").drop_sel(solver="mps").to_series().items():
        print(f"  {method:12} is up to {distance:.2g} away.")
    row.suptitle(title, fontweight="bold")
    counts, distances = row.subplots(1, 2)
    plot_counts(found, counts)
    plot_distances(found, distances)
Path("results").mkdir(exist_ok=True)
figure.savefig(Path("results", "closures.png"), dpi=130)
