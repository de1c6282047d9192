"""Pictures of what `compare` returns: the closures beside the reference, and their distance from it."""

import xarray as xr
from matplotlib.axes import Axes

from mpsepi.errors import as_choice

_LOOKS = {"mean-field": ("tab:orange", "-"), "pair": ("tab:blue", "-"), "homogeneous": ("tab:green", "--")}
_ROUNDING = 1e-16


def plot_counts(comparison: xr.Dataset, axes: Axes, compartment: str | None = None) -> Axes:
    """The expected number of nodes in a compartment by each method: by default in I, or else in the last."""
    names = comparison.indexes["compartment"].tolist()
    focus = (
        ("I" if "I" in names else names[-1]) if compartment is None else as_choice(compartment, "compartment", names)
    )
    for method in comparison.indexes["solver"]:
        counts = comparison.expected_counts.sel(solver=method, compartment=focus)
        if method in _LOOKS:
            _draw(counts, method, axes)
        else:  # Broad and pale, so that a closure that agrees with it can be seen.
            label = _reference(comparison)
            axes.plot(counts.time, counts, marker=_marker(counts), color="0.7", markersize=7, linewidth=5, label=label)
    axes.set(xlabel="time", ylabel=f"expected number in {focus}", title="The outbreak's size")
    axes.set_ylim(0.0, 1.05 * axes.get_ylim()[1])
    return _finished(axes)


def plot_distances(comparison: xr.Dataset, axes: Axes) -> Axes:
    """Each closure's worst gap from the reference, drawn no lower than its error. Those not resolved are hollow."""
    floor = max(float(comparison.error.sel(solver=comparison.attrs["reference"])), _ROUNDING)
    for method in [name for name in comparison.indexes["solver"] if name in _LOOKS]:
        row = comparison.sel(solver=method)
        gaps, vague = row.distance.clip(min=floor), ~row.resolved.values
        _draw(gaps, method, axes)
        axes.plot(row.time[vague], gaps[vague], "o", color=_LOOKS[method][0], markerfacecolor="white", markersize=5)
    axes.axhspan(floor / 10, floor, color="0.9", label=f"below the error of {_reference(comparison)}")
    axes.set(yscale="log", ylim=(floor / 10, 1.5), xlabel="time", ylabel="worst gap in a node's probability")
    axes.set_title(f"Distance from {comparison.attrs['reference']}")
    return _finished(axes)


def _draw(curve: xr.DataArray, method: str, axes: Axes) -> None:
    colour, line = _LOOKS[method]
    axes.plot(curve.time, curve, color=colour, linestyle=line, marker=_marker(curve), markersize=3, label=method)


def _marker(curve: xr.DataArray) -> str:
    return "o" if len(curve) < 40 else ""


def _reference(comparison: xr.Dataset) -> str:
    name = comparison.attrs["reference"]
    return name if comparison.converged.sel(solver=name) else f"{name}, NOT converged"


def _finished(axes: Axes) -> Axes:
    axes.legend(frameon=False, fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)
    axes.spines[["top", "right"]].set_visible(False)
    return axes
