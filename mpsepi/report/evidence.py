"""Pictures of what evidence says: the prior beside the posterior, and the sources."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mpsepi.errors import AccuracyWarning
from mpsepi.inference.posterior import Posterior
from mpsepi.report.focus import focus_compartment
from mpsepi.report.overview import MOST_NODES, curve_style, draw_risk, label_nodes, saved_figure
from mpsepi.runs.run import Run
from mpsepi.system.overlap import ignoring

_LEVEL = 0.9


def _filtered(post: Posterior) -> xr.DataArray:
    """To be drawn beside the posterior, so NaN if only this has no error estimate."""
    with ignoring(AccuracyWarning):
        return post.filtered.where(post.filtered_accuracy.error is not None or post.accuracy.error is None)


def plot_shift(posterior: Posterior, prior: Run, axes: Axes) -> Axes:
    """The expected number in I without the evidence and with it. Ticks mark the observations' times."""
    focus = focus_compartment(posterior)
    curves = {
        "prior": (prior.marginals, "0.55"),
        "given the evidence so far": (_filtered(posterior), "tab:orange"),
        "given all the evidence": (posterior.marginals, "tab:blue"),
    }
    for name, (marginals, colour) in curves.items():
        counts = marginals.sel(compartment=focus).sum("node", skipna=False)
        if not counts.isnull().all():
            axes.plot(counts.time, counts, curve_style(posterior), color=colour, markersize=4, label=name)
    seen, floor = posterior.observation_times, axes.get_xaxis_transform()
    axes.plot(seen, np.full(len(seen), 0.02), "k|", transform=floor, label="observations")
    axes.set(xlabel="time", ylabel=f"expected number in {focus}", title="The outbreak's size")
    axes.set_ylim(bottom=min(0.0, axes.dataLim.ymin))
    axes.legend(frameon=False, fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plot_sources(posterior: Posterior, axes: Axes) -> Axes:
    """The likeliest sources. Those of the 90% credible set are dark."""
    ranking, credible = posterior.sources.iloc[:MOST_NODES], len(posterior.credible_sources(_LEVEL))
    rows = np.arange(len(ranking))
    axes.barh(rows[:credible], ranking.iloc[:credible], color="tab:blue", label=f"{_LEVEL:.0%} set: {credible:,} nodes")
    if len(ranking) > credible:
        axes.barh(rows[credible:], ranking.iloc[credible:], color="lightsteelblue", label="others")
    prior = posterior.prior_sources
    axes.plot(prior.to_numpy()[prior.index.get_indexer(ranking.index)], rows, "k|", label="prior")
    label_nodes(axes, ranking.index)
    axes.set(xlabel="probability of having been the source", ylabel="node", title="The likeliest sources")
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlim=(0, None))
    axes.legend(frameon=False, loc="lower right")
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def save_comparison(posterior: Posterior, prior: Run, path: Path) -> None:
    """The size of the outbreak, and on one colour scale the nodes that are most at risk or most changed."""
    focus = focus_compartment(posterior)
    before, after = (run.marginals.sel(compartment=focus).values.T for run in (prior, posterior))
    shared = slice(before.shape[1])  # A prior that ran out of time may lack the later times.
    interest = np.maximum(after.max(axis=1), np.abs(after[:, shared] - before).max(axis=1))
    rows = np.argsort(-interest, kind="stable")[:MOST_NODES]
    rows = rows[np.argsort(-after[rows].mean(axis=1), kind="stable")]
    highest = max(before[rows].max(), after[rows].max(), 1e-12)
    verdicts = f"Posterior. {posterior.verdict}\nPrior. {prior.verdict}"
    with saved_figure(path, verdicts, posterior._is_sound, (14, 5.5)) as figure:
        size, *panels = figure.subplots(1, 3)
        plot_shift(posterior, prior, size)
        for axes, run, title in zip(panels, (prior, posterior), ("Prior", "Posterior"), strict=True):
            image = draw_risk(run, rows, highest, axes)
            axes.set_title(title + (f": {len(rows)} of {len(after):,} nodes" if len(rows) < len(after) else ""))
        figure.colorbar(image, ax=panels, label=f"probability of {focus}")


def save_sources(posterior: Posterior, path: Path) -> None:
    with saved_figure(path, posterior.verdict, posterior._is_sound, (7, 5.5)) as figure:
        plot_sources(posterior, figure.add_subplot())
