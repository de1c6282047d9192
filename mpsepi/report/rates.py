"""Pictures of fitted rates: likelihood profiles, and posteriors beside their priors."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from mpsepi.errors import InputError
from mpsepi.inference.fitting.fitted import Fit
from mpsepi.inference.fitting.posterior_fit import PosteriorFit
from mpsepi.machine import Floats
from mpsepi.report.overview import saved_figure

_SHOWN = (0.001, 0.5, 0.995)  # Quantiles of the draws: the first and the last bound the picture.
_LONG_TAIL = 15  # The last over the median, above which the axis is logarithmic.
_BINS = 30


def plot_profile(fit: Fit, profile: pd.DataFrame, axes: Axes) -> Axes:
    """One table from `fit.profile`. The interval ends where it crosses the dashed line."""
    if profile.empty:
        raise InputError(f"The fit has no profile to plot. {fit.advice}")
    if "log_likelihood_ratio" in profile:
        known = profile[profile["error"] < np.inf]
        axes.plot(profile.index, profile["log_likelihood_ratio"], ":", color="0.5")
        axes.errorbar(known.index, known["log_likelihood_ratio"], known["error"], fmt="o-", markersize=4)
    else:
        axes.plot(profile.index, profile["log_likelihood"] - fit.log_likelihood, "o-", markersize=4)
    axes.set_ylabel("log-likelihood less its maximum")
    if fit.level is not None:
        axes.axhline(-(special.ndtri((1 + fit.level) / 2) ** 2) / 2, color="0.4", linestyle="--", linewidth=1)
    return _with_estimate(fit, str(profile.index.name), axes)


def histogram(fit: PosteriorFit, name: str) -> tuple[Floats, Floats, Floats, bool]:
    """The bins' edges, the share of the draws and of the prior in each, and whether the bins are logarithmic."""
    draws = fit.draws[name].values.ravel()
    low, median, high = np.quantile(draws, _SHOWN)
    if is_logarithmic := bool(high > _LONG_TAIL * median):
        edges = np.geomspace(low / 1.1, high * 1.1, _BINS + 1)
    else:
        margin = 0.15 * (high - low or high)
        edges = np.linspace(max(low - margin, 0), high + margin, _BINS + 1)
    prior = np.diff(special.ndtr(fit.priors[name].score(edges)))
    return edges, np.histogram(draws, edges)[0] / len(draws), prior, is_logarithmic


def plot_posterior(fit: PosteriorFit, name: str, axes: Axes) -> Axes:
    """A histogram of one rate's draws, and its prior's density in the same bins."""
    if np.isnan(fit.estimates[name]):
        raise InputError(f"The fit has too few draws to plot. {fit.advice}")
    edges, shares, prior, is_logarithmic = histogram(fit, name)
    widths = np.diff(np.log10(edges) if is_logarithmic else edges)
    axes.stairs(shares / widths, edges, fill=True, alpha=0.7, label="posterior")
    axes.stairs(prior / widths, edges, baseline=None, color="0.25", linewidth=1.2, label="prior")
    axes.axvline(fit.estimates[name], color="navy", linewidth=1)
    axes.set(
        xscale="log" if is_logarithmic else "linear", ylabel="density" + " per factor of 10" * bool(is_logarithmic)
    )
    axes.legend(frameon=False, fontsize=8)
    return _with_estimate(fit, name, axes)


def _with_estimate(fit: Fit, name: str, axes: Axes) -> Axes:
    """The interval is shaded."""
    title = f"{fit.estimates[name]:.4g}"
    if fit.level is not None:
        (low, high), limits = fit.intervals[name], axes.get_xlim()
        axes.axvspan(low, min(high, limits[1]), color="tab:blue", alpha=0.1)
        axes.set_xlim(limits)
        title += f", {100 * fit.level:g}% interval {low:.3g} to {high:.3g}"
    is_open = name in fit.undetermined
    axes.set_title(title + "\nnot determined by the observations" * is_open, color="firebrick" if is_open else "black")
    axes.set_xlabel(name, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


@contextlib.contextmanager
def _panels(fit: Fit, path: Path) -> Iterator[dict[str, Axes]]:
    columns = min(len(fit.estimates), 3)
    rows = -(-len(fit.estimates) // columns)
    with saved_figure(path, fit.verdict, fit.converged, (max(10.5, 4.5 * columns), 4 * rows)) as figure:
        yield {name: figure.add_subplot(rows, columns, place) for place, name in enumerate(fit.estimates, 1)}


def save_profiles(fit: Fit, profiles: Mapping[str, pd.DataFrame], path: Path) -> None:
    with _panels(fit, path) as panels:
        for name, axes in panels.items():
            plot_profile(fit, profiles[name], axes)


def save_posteriors(fit: PosteriorFit, path: Path) -> None:
    with _panels(fit, path) as panels:
        for name, axes in panels.items():
            plot_posterior(fit, name, axes)
