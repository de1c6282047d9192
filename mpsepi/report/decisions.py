"""Plots of plans, comparisons, sensitivities and reproduction numbers. Every value is drawn with its error."""

import inspect
import textwrap
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mpsepi.decisions.results import Comparison, Decision, Plan, ReproductionNumber, Sensitivities
from mpsepi.errors import InputError, as_choice, as_count, show, suggestion
from mpsepi.machine import Floats
from mpsepi.report import overview, plots

_CHOSEN, _OTHER, _THIRD = "#0072b2", "#9aa3ab", "#c98a00"
_SHOWN = 20


def _bars(ax: Axes, names: Iterable[Hashable], values: Any, errors: Any, colours: Any = _CHOSEN) -> None:
    ax.barh(range(len(values)), values, xerr=_drawn(errors), color=colours, error_kw={"lw": 1, "capsize": 2})
    overview.label_nodes(ax, names)
    ax.axvline(0, color="black", lw=0.6)
    ax.set(ylim=(max(len(values), 1) - 0.4, -0.6))


def _drawn(errors: Any) -> Floats:
    return np.where(np.isfinite(errors), errors, np.nan)


def edge_text(edge: Any) -> str:
    return " – ".join(map(str, edge))


def ranking(plan: Plan, ax: Axes, *, most: int = _SHOWN) -> None:
    table = plan.to_dataframe()
    table = table[(np.arange(len(table)) < as_count(most, "most")) | (table.chosen & (table.chosen.cumsum() <= most))]
    names = table.index if plan.pulse else map(edge_text, table.index)
    _bars(ax, names, table.averted, table.error, np.where(table.chosen, _CHOSEN, _OTHER))
    handles = [Patch(color=_CHOSEN, label="in the plan"), Patch(color=_OTHER, label="not in the plan")]
    ax.legend(handles=handles, frameon=False, loc="center right")
    ax.set(xlabel=f"{plan.outcome.move} averted", ylabel=table.index.name, title="What each would avert alone")


def budget(plan: Plan, ax: Axes) -> None:
    table, styles = plan.by_budget, ((_CHOSEN, "o"), (_THIRD, "s"), (_OTHER, "^"))
    for name, (colour, marker) in zip(("plan", "by_degree", "at_random"), styles, strict=True):
        x, y, errors = (np.append(0.0, each) for each in (table.index, table[name], _drawn(table[f"{name}_error"])))
        ax.errorbar(x, y, errors, color=colour, marker=marker, ms=4, capsize=2, label=name.replace("_", " "))
    ax.axhline(plan.baseline, color="black", lw=0.8, ls=":", label="all that is expected")
    ax.xaxis.set_major_locator(MaxNLocator(integer=plan.budget >= 1))
    ax.legend(frameon=False)
    ax.set(xlabel="budget", ylabel=f"{plan.outcome.move} averted", title="Averted against the budget")


def scenarios(comparison: Comparison, ax: Axes, *, column: str = "outcome") -> None:
    table, outcome = comparison.table, comparison.outcome
    level = {
        "outcome": f"{outcome.move} by time {outcome.by:g}",
        "peak": f"highest number in {', '.join(comparison.peak_of)} at once",
        "large_outbreak": f"chance of {comparison.large:,} or more",
    }
    labels = level | {f"{name}_averted".removeprefix("outcome_"): f"fall in: {text}" for name, text in level.items()}
    _bars(ax, table.index, table[as_choice(column, "column", labels)], table[f"{column}_error"])
    ax.set(xlabel=labels[column], title=column.replace("_", " ").capitalize())


def _effects(kind: str, label: str) -> Callable[..., None]:
    def draw(slopes: Sensitivities, ax: Axes, *, most: int = _SHOWN) -> None:
        if kind == "node":
            _ = slopes.nodes  # It says if there are none.
        table = (table := slopes.to_dataframe())[(table.kind == kind) & (table.value > 0)]
        table = table.iloc[np.argsort(-table.effect.abs().to_numpy(), kind="stable")[: as_count(most, "most")]]
        _bars(ax, table.name.map(edge_text) if kind == "edge" else table.name, table.effect, table.error * table.value)
        ax.set(xlabel=label, ylabel=kind, title=f"What moves the number of {slopes.outcome.move}")

    return draw


def by_time(number: ReproductionNumber, ax: Axes) -> None:
    table = number.by_time
    middles, is_cut = (table.index + np.append(0.0, table.index[:-1])) / 2, table.not_ended > number.tol
    for shown, face, label in ((~is_cut, _CHOSEN, None), (is_cut, "white", f"counted only until {number.by:g}")):
        if (shown := shown.to_numpy()).any():
            points = middles[shown], table.reproduction_number[shown], _drawn(table.error[shown])
            ax.errorbar(*points, color=_CHOSEN, mfc=face, marker="o", ls="", capsize=2, label=label)
    if is_cut.any():
        ax.legend(frameon=False)
    ax.axhline(1, color="black", lw=0.8, ls=":")
    top = 1.25 * max(1.0, float(table.reproduction_number.max()))
    ax.set(xlabel="time of infection", ylabel="others infected", title="Reproduction number", ylim=(0, top))


_OF_EFFECTS = {
    "edges": _effects("edge", "weight × derivative"),
    "rates": _effects("rate", "rate × derivative"),
    "reactions": _effects("reaction", "rate × derivative"),
    "nodes": _effects("node", "change from the pulse"),
}
PLOTS: dict[type, dict[str, Callable[..., None]]] = {
    Plan: {"ranking": ranking, "budget": budget},
    Comparison: {"scenarios": scenarios},
    Sensitivities: _OF_EFFECTS,
    ReproductionNumber: {"by_time": by_time},
}


def by_name(kind: Any, result: Decision, ax: Axes | None, options: Mapping[str, Any]) -> Axes:
    if isinstance(kind, Axes):
        kind, ax = None, kind
    kinds = PLOTS[type(result)]
    draw = kinds[kind := as_choice(next(iter(kinds)) if kind is None else kind, "kind", kinds)]
    known = list(inspect.signature(draw).parameters)[2:]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"The plot {kind} has no option {show(unknown[0])}.{suggestion(unknown[0], [*known, 'ax'])}")
    draw(result, ax := plots._axes(ax), **options)
    return ax if result.converged else plots._marked(ax, "NOT converged")


def panels_of(result: Decision) -> list[Callable[[Any, Axes], Axes]]:
    """What one picture shows of it."""
    chosen: list[tuple[str, dict[str, Any]]] = [(kind, {}) for kind in PLOTS[type(result)]]
    if isinstance(result, Comparison):
        chosen = [("scenarios", {"column": column}) for column in ("outcome", "peak", "large_outbreak")]
    elif isinstance(result, Sensitivities):
        chosen = [(kind, {}) for kind in ("rates" if result.levels else "reactions", "edges", "nodes")]
        chosen = chosen[: 2 + (result.pulse is not None)]
    return [lambda shown, ax, kind=kind, own=own: by_name(kind, shown, ax, own) for kind, own in chosen]  # type: ignore[misc]


def save_picture(result: Decision, path: Path) -> None:
    panels = panels_of(result)
    size = max(7.0, 5.0 * len(panels)), 3.2 if isinstance(result, Comparison) and len(result.names) < 6 else 5.0
    with overview.saved_figure(
        path, textwrap.fill(result.verdict, int(10 * size[0])), result.converged, size
    ) as figure:
        for place, draw in enumerate(panels, 1):
            draw(result, figure.add_subplot(1, len(panels), place))
