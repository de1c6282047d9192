"""`mpsepi study`."""

import itertools
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import networkx as nx
import pandas as pd

from mpsepi.cli import inputs, outputs
from mpsepi.cli.flags import StudyFlags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import say
from mpsepi.errors import InputError, as_count, named
from mpsepi.io.results import summaries
from mpsepi.model.diagram import Model
from mpsepi.model.start import OneOf
from mpsepi.progress import showing
from mpsepi.report.studies import engine_label, save_errors, save_needed
from mpsepi.state.base import State
from mpsepi.studies.scan import OWN_RULE, bond_needed, planned, study

_Case = tuple[str, float, Model, Any, Any]


def study_and_write(path: Path, flags: StudyFlags) -> bool:
    """Whether the study is whole, and its reference within the tolerance."""
    job = Job(path, flags, "study")
    flags, rules = job.flags, inputs.split(job.flags.truncations)
    not_taken = [name for name in inputs.solver_arguments(flags) if name not in ("tol", "time_limit", "max_bond")]
    inputs.note_no_effect(flags, "on a study. See --bonds, --dts, --truncations and --methods", *not_taken)
    job.begin(outputs.FILES["study"])
    asked = job.arguments(
        initial=job.initial, times=job.times(), sizes=None, taus=None, max_bond=None, without=("max_bond",)
    )
    model, network, initial, times = (asked[name] for name in ("model", "graph", "initial", "times"))
    bonds = [as_count(bond, "One of --bonds") for bond in inputs.numbers(flags.bonds, "One of --bonds")]
    dts, orders = flags.dts and inputs.numbers(flags.dts, "One of --dts"), inputs.split(flags.orders)
    methods = inputs.split(flags.methods)
    cases, rows = _cases(flags, model, network, initial), []
    with showing(flags.progress) as progress:
        shared: dict[str, Any] = {"tol": flags.tol, "time_limit": flags.time_limit, "progress": progress}
        scanned: dict[str, Any] = {"bonds": bonds, "dts": dts or None, "orders": orders, "truncations": rules}
        table = study(model, network, initial, times, methods=methods, **scanned, **shared)
        if table.empty:
            raise InputError(f"Not one trial fitted into the time limit. Raise {named('time_limit')}.")
        say(f"Against {table.reference[0]}, whose error is {table.reference_error[0]:.1g}:")
        shown = table[["method", *table.columns[:6]]]
        say(shown.to_string(index=False, formatters={"error": "{:.1e}".format, "seconds": "{:.2f}".format}))
        trials = planned(methods, bonds, rules, orders, dts or [1.0, 2.0])  # Only the number of steps matters.
        truncating = dict.fromkeys((each.method, each.truncation) for each in trials if each.bond)
        for (varied, value, variant, part, start), (method, rule) in itertools.product(cases, truncating):
            own: dict[str, Any] = {"method": method} | ({} if rule == OWN_RULE else {"truncation": rule})
            needed = bond_needed(variant, part, start, times, max_bond=flags.max_bond or 64, **own, **shared)
            say(f"The bond needed with {varied} {value:g}, by {engine_label(method, rule, methods)}: {needed:g}")
            rows.append((rule, varied, value, needed, method))
    whole = bool(len(table) == len(trials) and table.reference_error[0] <= flags.tol)
    summary = {"converged": whole, "reference": table.reference[0], "reference_error": float(table.reference_error[0])}
    with outputs.writing(flags.out) as folder:
        summaries.write_table(table, folder / "study.csv")
        save_errors(table, folder / "study.png")
        if rows:
            summaries.write_table(
                needs := pd.DataFrame(rows, columns=["truncation", "varied", "value", "bond", "method"]),
                folder / "bond_needed.csv",
            )
            save_needed(needs, flags.tol, folder / "bond_needed.png")
        summaries.write_summary(summary | outputs.given(job, initial) | {"times": times}, folder)
    return whole


def _cases(flags: StudyFlags, model: Model, graph: Any, initial: Any) -> list[_Case]:
    cases: list[_Case] = []
    for size in sorted(inputs.numbers(flags.sizes, "One of --sizes")) if flags.sizes else ():
        if not isinstance(graph, nx.Graph) or model.pulses or isinstance(initial, State):
            raise InputError(
                "--sizes cuts the network, so it takes one graph, and neither timed contacts nor pulses. Leave it out."
            )
        if as_count(size, "One of --sizes") > len(graph):
            raise InputError(f"One of --sizes is {size:g}, but the network has {len(graph):,} nodes. Give up to that.")
        kept = set(_nearest_first(graph, initial)[: int(size)])
        cases.append(("nodes", size, model, graph.subgraph(kept).copy(), _restricted(initial, kept)))
    for tau in sorted(inputs.numbers(flags.taus, "One of --taus")) if flags.taus else ():
        cases.append(("tau", tau, model.with_rates(tau=tau), graph, initial))
    return cases


def _nearest_first(graph: nx.Graph, initial: Any) -> list[Hashable]:
    """By the number of edges from the nodes that the start lists, or else from the first node."""
    parts = [list(initial.weights or ())] if isinstance(initial, OneOf) else initial.values()
    listed = [node for part in parts if isinstance(part, list) for node in part] or [next(iter(graph))]
    layers = nx.bfs_layers(graph.to_undirected(as_view=True), list(dict.fromkeys(listed)))
    return list(dict.fromkeys(itertools.chain(*layers, graph)))


def _restricted(initial: Any, kept: set[Hashable]) -> Any:
    if isinstance(initial, OneOf):
        if initial.weights is not None and not kept.issuperset(initial.weights):
            raise InputError("One of --sizes would leave out a suspect. Give larger sizes, or --unknown-source alone.")
        return initial
    return inputs.restricted(initial, kept.__contains__)
