"""The four figures of Merbis's paper: closed forms as curves, and the simulator's results as points on them."""

import argparse
import sys
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import mpsepi as me
from mpsepi import theory

TOL = 1e-3
SOURCE = {"I": [0]}
DEPTHS = range(2, 10)
DEEPEST_BY_DEFAULT = 6


class Plot:
    """One figure, and whether every run in it converged and is within its own error of the closed form."""

    def __init__(self, title, count, **axes):
        print(title, flush=True)
        self.figure, self.agrees = Figure(figsize=(8, 5), layout="constrained"), True
        self.axes = self.figure.add_subplot(title=title, ylabel="expected number infected", **axes)
        self.colours = iter(colormaps["viridis"](np.linspace(0, 0.9, count)))

    def curve(self, label, times, infected):
        [self.line] = self.axes.plot(times, infected, color=next(self.colours), label=label, linewidth=1.3)

    def points(self, model, graph, times):
        """Simulate the latest curve."""
        run = me.evolve(model, graph, SOURCE, times, tol=TOL)
        gap = float(abs(run.marginals - theory.closed_form(model, graph, SOURCE, times)).max())
        self.agrees &= run.converged and gap <= run.error
        self.axes.plot(run.times, total(run.marginals), "o", color=self.line.get_color(), markersize=4)
        print(
            f"  {self.line.get_label()}: off by {gap:.1e}, estimated {run.error:.1e}, {run.seconds:.1f} s", flush=True
        )

    def save(self, path):
        key = [
            Line2D([], [], color="k", label="closed form"),
            Line2D([], [], color="k", marker="o", ls="", label="MPS"),
        ]
        handles = self.axes.get_legend_handles_labels()[0][::-1] + key
        self.figure.legend(handles=handles, loc="outside right center", frameon=False)
        self.figure.savefig(path, dpi=130)
        print(f"  Wrote {path}.", flush=True)
        return self.agrees


def total(marginals):
    return marginals.sel(compartment="I").sum("node")


def two_nodes(preset, until):
    plot = Plot(f"{preset.__name__} on two nodes, r = τ/γ", 9, xlabel="γ t")
    edge, times = nx.path_graph(2), until * np.linspace(0, 1, 300) ** 2
    peaks = [theory.two_node_peak(preset(r, 1), edge, SOURCE) for r in np.geomspace(1, 1e4, 200)]
    plot.axes.plot(*zip(*peaks, strict=True), color="red", linewidth=1.3, label="maxima", zorder=3)
    for power in range(-3, 6):
        model = preset(2.0**power, 1)
        label = f"r = {2**power}" if power >= 0 else f"r = 1/{2**-power}"
        plot.curve(label, times, total(theory.closed_form(model, edge, SOURCE, times)))
        plot.points(model, edge, until * np.linspace(0, 1, 13)[1:] ** 2)
    return plot


def trees(deepest):
    plot = Plot("SI from the centre of a Cayley tree of degree 3", len(DEPTHS), xlabel="τ t", yscale="log")
    times = np.linspace(0, 10, 200)
    for depth in DEPTHS:
        tree = nx.join_trees([(nx.balanced_tree(2, depth - 1), 0)] * 3)
        plot.curve(f"N = {len(tree):,}", times, theory.cayley_infected(1, times, degree=3, depth=depth))
        if depth <= deepest:
            plot.points(me.SI(1), tree, range(1, 11))
    plot.axes.plot(times[:140], theory.cayley_infected(1, times[:140], degree=3), "k:", label="N = ∞")
    return plot


def rings():
    plot, times = Plot("SI from one node of a ring", 6, xlabel="τ t"), np.linspace(0, 22, 200)
    for size in range(5, 31, 5):
        plot.curve(f"N = {size}", times, theory.ring_infected(1, times, size=size))
        plot.points(me.SI(1), nx.cycle_graph(size), range(2, 23, 2))
    plot.axes.plot(times[:140], theory.ring_infected(1, times[:140], size=np.inf), "k:", label="N = ∞")
    return plot


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="simulate every tree, up to 1,534 nodes; this is slow")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    options = parser.parse_args(arguments)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out}: {error.strerror}. Give another with --out.")
    agreed = [
        two_nodes(me.SIS, 4).save(options.out / "paper_1_sis.png"),
        two_nodes(me.SIR, 4).save(options.out / "paper_2_sir.png"),
        rings().save(options.out / "paper_4_ring.png"),
        trees(DEPTHS[-1] if options.large else DEEPEST_BY_DEFAULT).save(options.out / "paper_3_tree.png"),
    ]
    print("Every run is within its own error of the closed form." if all(agreed) else "Some run fell short: see above.")
    return int(not all(agreed))


if __name__ == "__main__":
    sys.exit(main())
