"""Pictures of what `compare` returns: the other methods beside the reference, and their distance from it."""

import xarray as xr
from matplotlib.axes import Axes

from mpsepi.errors import as_choice

_LOOKS = {"mean-field": ("tab:orange", "-"), "pair": ("tab:blue", "-"), "homogeneous": ("tab:green", "--")}
_OTHER_COLOURS = "tab:red", "tab:purple", "tab:brown", "tab:cyan", "tab:pink"
_ROUNDING = 1e-16


def plot_counts(comparison: xr.Dataset, axes: Axes, compartment: str | None = None) -> Axes:
    """The expected number of nodes in a compartment by each method: by default in I, or else in the last."""
    names = comparison.indexes["compartment"].tolist()
    focus = (
        ("I" if "I" in names else names[-1]) if compartment is None else as_choice(compartment, "compartment", names)
    )
    for method in comparison.indexes["solver"]:
        counts = comparison.expected_counts.sel(solver=method, compartment=focus)
        if method != comparison.attrs["reference"]:
            _draw(counts, method, comparison, axes)
        else:  # Broad and pale, so that a closure that agrees with it can be seen.
            label = _label(comparison, method)
            axes.plot(counts.time, counts, marker=_marker(counts), color="0.7", markersize=7, linewidth=5, label=label)
    axes.set(xlabel="time", ylabel=f"expected number in {focus}", title="The outbreak's size")
    axes.set_ylim(0.0, 1.05 * axes.get_ylim()[1])
    return _finished(axes)


def plot_distances(comparison: xr.Dataset, axes: Axes) -> Axes:
    """Each method's worst gap from the reference, drawn no lower than its error. Those not resolved are hollow."""
    reference = comparison.attrs["reference"]
    floor = max(float(comparison.error.sel(solver=reference)), _ROUNDING)
    for method in [name for name in comparison.indexes["solver"] if name != reference]:
        row = comparison.sel(solver=method)
        gaps, vague = row.distance.clip(min=floor), ~row.resolved.values
        colour = _draw(gaps, method, comparison, axes)
        axes.plot(row.time[vague], gaps[vague], "o", color=colour, markerfacecolor="white", markersize=5)
    axes.axhspan(floor / 10, floor, color="0.9", label=f"below the error of {_label(comparison, reference)}")
    axes.set(yscale="log", ylim=(floor / 10, 1.5), xlabel="time", ylabel="worst gap in a node's probability")
    axes.set_title(f"Distance from {reference}")
    return _finished(axes)


def _draw(curve: xr.DataArray, method: str, comparison: xr.Dataset, axes: Axes) -> str:
    """Gives the colour."""
    place = (comparison.indexes["solver"].get_loc(method) - 1) % len(_OTHER_COLOURS)
    (colour, line), label = _LOOKS.get(method, (_OTHER_COLOURS[place], ":")), _label(comparison, method)
    axes.plot(curve.time, curve, color=colour, linestyle=line, marker=_marker(curve), markersize=3, label=label)
    return colour


def _marker(curve: xr.DataArray) -> str:
    return "o" if len(curve) < 40 else ""


def _label(comparison: xr.Dataset, name: str) -> str:
    return name if name in _LOOKS or comparison.converged.sel(solver=name) else f"{name}, NOT converged"


def _finished(axes: Axes) -> Axes:
    axes.legend(frameon=False, fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)
    axes.spines[["top", "right"]].set_visible(False)
    return axes
