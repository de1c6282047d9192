"""The picture of a run: epidemic curves, and the nodes most at risk."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from mpsepi.machine import Ints
from mpsepi.report.compartments import colours_of
from mpsepi.report.focus import focus_compartment, short_label
from mpsepi.runs.run import Run
from mpsepi.system.overlap import ignoring

MOST_NODES = 25
_MOST_TIME_LABELS = 7


def curve_style(run: Run) -> str:
    return "o:" if len(run.times) < 40 else "-"


def plot_curves(run: Run, axes: Axes) -> Axes:
    """The expected number of nodes in each compartment. Only the markers are computed."""
    counts = run.marginals.sum("node")
    lines = [
        axes.plot(run.times, counts.sel(compartment=name), curve_style(run), markersize=4, color=colour)[0]
        for name, colour in colours_of(run.model.compartments).items()
    ]
    axes.legend(lines, run.model.compartments, frameon=False)
    axes.set(xlabel="time", ylabel="expected number of nodes", title="Compartments")
    axes.set_ylim(bottom=min(0.0, float(counts.min())))
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plot_risk(run: Run, axes: Axes, compartment: str | None = None) -> Axes:
    """A row for each of the nodes with the highest probability at any output time, and a column for each time."""
    focus = focus_compartment(run, compartment)
    table = run.marginals.sel(compartment=focus).values.T
    rows = np.lexsort((-table.mean(axis=1), -table.max(axis=1)))[:MOST_NODES]
    highest = table[rows][:, run.times > 0].max(initial=1e-12)  # Sources at time 0 would wash out the rest.
    image = draw_risk(run, rows, highest, axes, focus)
    title = "Every node" if len(rows) == len(table) else f"The {len(rows)} of {len(table):,} nodes most at risk"
    axes.set_title(title)
    axes.figure.colorbar(
        image, ax=axes, label=f"probability of {focus}", extend="max" if table.max() > highest else "neither"
    )
    return axes


def draw_risk(run: Run, rows: Ints, highest: float, axes: Axes, compartment: str | None = None) -> AxesImage:
    """These nodes' probabilities at each output time."""
    table = run.marginals.sel(compartment=focus_compartment(run, compartment)).values.T[rows]
    image = axes.imshow(table, aspect="auto", cmap="magma_r", vmin=0, vmax=highest, interpolation="nearest")
    label_nodes(axes, run.marginals.indexes["node"][rows])
    columns = range(0, len(run.times), -(-len(run.times) // _MOST_TIME_LABELS))
    axes.set_xticks(columns, [f"{run.times[column]:.4g}" for column in columns])
    axes.set(xlabel="output time", ylabel="node")
    return image


def label_nodes(axes: Axes, nodes: Iterable[Hashable]) -> None:
    shortened = list(map(short_label, nodes))
    axes.set_yticks(range(len(shortened)), shortened, fontsize=8, parse_math=False)


@contextlib.contextmanager
def saved_figure(path: Path, verdict: str, converged: bool, size: tuple[float, float]) -> Iterator[Figure]:
    """A figure under the verdict, saved when the block ends. It needs no screen, and leaves pyplot's state alone."""
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(verdict, color="black" if converged else "firebrick")
    yield figure
    with ignoring(message="Glyph .* missing from"):  # One for each letter of a label in another script.
        figure.savefig(path, dpi=130)


def save_overview(run: Run, path: Path) -> None:
    """Both plots under the verdict on accuracy."""
    with saved_figure(path, run.verdict, run._is_sound, (11, 5)) as figure:
        plot_curves(run, figure.add_subplot(1, 2, 1))
        plot_risk(run, figure.add_subplot(1, 2, 2))
