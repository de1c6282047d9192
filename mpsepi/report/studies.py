"""Pictures of a study: error against bond dimension and against cost, and the bond dimension that is needed."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from mpsepi.report.overview import saved_figure
from mpsepi.studies.scan import OWN_RULE

_LINES = {"svd": "--"}
_MARKERS = "osD^v"
_TITLES = {"bond": "bond", "seconds": "seconds", "nodes": "number of nodes", "tau": "τ"}


def engine_label(method: str, rule: str, methods: Iterable[str]) -> str:
    """In a study of TEBD alone, the rule is enough."""
    return method if rule == OWN_RULE else rule if len(set(methods)) == 1 else f"{method}, {rule}"


def _with_method(table: pd.DataFrame) -> pd.DataFrame:
    """A table from an earlier release is of TEBD."""
    return table if "method" in table else table.assign(method="tebd")


def plot_errors(table: pd.DataFrame, against: str, axes: Axes) -> Axes:
    """A table from `study`, against "bond" or "seconds". A trial that diverged is a cross at the top."""
    table = _with_method(table)
    methods, colours = sorted(set(table.method)), list(table.groupby(["method", "order", "dt"]).groups)
    for (method, rule, order, dt), rows in table.groupby(["method", "truncation", "order", "dt"]):
        lost, colour = np.isinf(rows.error), f"C{colours.index((method, order, dt)) % 10}"
        label = f"{engine_label(str(method), str(rule), methods)}, {order} order, step {dt:g}"
        style = _MARKERS[methods.index(method) % len(_MARKERS)] + _LINES.get(str(rule), "-")
        errors = rows.error.clip(lower=1e-16).mask(lost)
        axes.plot(rows[against], errors, style, color=colour, markersize=4, label=label)
        _at_top(axes, rows[against][lost], "x", colour)
    axes.set(xscale="log" if table[against].notna().any() else "linear", yscale="log")
    if (floor := table.reference_error.max()) > (bottom := axes.get_ylim()[0]):
        axes.set_ylim(bottom=bottom)
        axes.axhspan(bottom, floor, color="0.9", label="below the reference's error")
    if against == "bond":
        _whole_ticks(axes, "x", table.bond.dropna())
    axes.set(xlabel=_TITLES[against], ylabel="worst error of a node's probability")
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plot_needed(table: pd.DataFrame, axes: Axes) -> Axes:
    """Rows of `truncation`, `varied`, `value` and `bond`, for one thing varied. An arrow marks more than was tried."""
    table = _with_method(table)
    for k, ((method, rule), rows) in enumerate(table.groupby(["method", "truncation"])):
        more, label = np.isinf(rows.bond), engine_label(str(method), str(rule), table.method)
        axes.semilogy(rows.value, rows.bond.mask(more), "o" + _LINES.get(str(rule), "-"), color=f"C{k}", label=label)
        _at_top(axes, rows.value[more], "^", f"C{k}")
    _whole_ticks(axes, "y", table.bond[np.isfinite(table.bond)])
    axes.set(xlabel=_TITLES[table.varied.iloc[0]], ylabel="bond needed (▲ more than was tried)")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _at_top(axes: Axes, places: pd.Series, marker: str, colour: str) -> None:
    axes.plot(places, np.full(len(places), 0.98), marker, color=colour, transform=axes.get_xaxis_transform())


def _whole_ticks(axes: Axes, name: str, bonds: pd.Series) -> None:
    axis, ticks = axes.xaxis if name == "x" else axes.yaxis, sorted(set(bonds))
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_minor_formatter(NullFormatter())


def save_errors(table: pd.DataFrame, path: Path) -> None:
    against = {"exact": "the exact solution", "mps": "a run with error control"}[table.reference.iloc[0]]
    title = f"Against {against}, whose error is {table.reference_error.iloc[0]:.1g}"
    with saved_figure(path, title, True, (12, 5)) as figure:
        for axes, column in zip(figure.subplots(1, 2, sharey=True), ("bond", "seconds"), strict=True):
            plot_errors(table, column, axes)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=8)


def save_needed(table: pd.DataFrame, tol: float, path: Path) -> None:
    parts = [rows for _, rows in table.groupby("varied")]
    title = f"The bond at which truncation costs less than {tol:g}"
    with saved_figure(path, title, True, (2 + 4.5 * len(parts), 4.5)) as figure:
        for place, rows in enumerate(parts, 1):
            plot_needed(rows, figure.add_subplot(1, len(parts), place))
