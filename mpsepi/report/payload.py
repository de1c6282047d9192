"""A run as the data that the report's script draws."""

import base64
import zlib
from typing import Any

import numpy as np
from scipy import sparse

from mpsepi.machine import Floats, Ints
from mpsepi.report.findings import as_posterior, filtered_of, joint_findings, prior_of, spread_over
from mpsepi.report.layout import MOST_WITH_EDGES, lay_out
from mpsepi.runs.run import Run

_MOST_NUMBERS = 6_000_000  # Of all nodes' probabilities. Beyond that, the slider skips times.
_MOST_EDGES = 500_000
_MOST_CUTS = 1_000


def payload_of(run: Run, compartment: str) -> dict[str, Any]:
    marginals, labels = run.marginals.values, run.marginals.indexes["node"].tolist()
    shown = spread_over(len(run.times), _MOST_NUMBERS // marginals[0].size)
    network = run._inputs.network
    links = sparse.csr_array((len(labels),) * 2) if network is None else network.links
    layout, ends = lay_out(links, labels), np.transpose(sparse.triu(links).nonzero())
    data = {
        "labels": list(map(str, labels)),
        "compartments": run.model.compartments,
        "focus": run.model.compartments.index(compartment),
        "error": run.error,
        "times": run.times,
        "shown": shown,
        "curves": marginals.sum(axis=1).T,
        "layout": layout.meaning,
        "extent": np.ptp(layout.places, axis=0).clip(0.2),
        "drawEdges": len(labels) <= MOST_WITH_EDGES and len(ends) <= _MOST_EDGES // 20,
        "joint": joint_findings(run, compartment),
        "bonds": _bonds(run, shown),
    }
    arrays = {
        "marginals": marginals[shown].transpose(0, 2, 1),
        "peaks": marginals.max(axis=0).T,
        "places": layout.places,
        "degrees": np.diff(links.indptr),
        "edges": ends[: _MOST_EDGES * (len(ends) <= _MOST_EDGES)],
    }
    if post := as_posterior(run):
        data["evidence"] = {"times": post.observation_times, "filtered": filtered_of(post).values.sum(axis=1).T}
        kept = prior_of(post)
        if (prior := kept.get("marginals")) is not None:
            prior = np.concatenate([prior, np.full((len(marginals) - len(prior), *prior.shape[1:]), np.nan)])
            data["priorError"] = kept["error"]
            data["evidence"]["prior"], arrays["prior"] = prior.sum(axis=1).T, prior[shown].transpose(0, 2, 1)
        if post.has_sources:
            arrays["sources"] = post.sources.reindex(post.marginals.indexes["node"]).to_numpy()
            arrays["priorSources"] = post.prior_sources.to_numpy()
    return {**_plain(data), "packed": {name: _packed(array) for name, array in arrays.items()}}


def _bonds(run: Run, shown: Ints) -> dict[str, Any] | None:
    """A long MPS is shown by the widest cut of each stretch."""
    if (bonds := run._bonds()) is None or not bonds.size:
        return None
    starts = np.arange(0, bonds.shape[1], -(-bonds.shape[1] // _MOST_CUTS))
    return {"cuts": starts, "values": np.maximum.reduceat(bonds[shown], starts, axis=1)}


def _packed(array: Floats | Ints) -> str:
    """Single precision holds every node's number exactly, up to the limit on nodes."""
    return base64.b64encode(zlib.compress(np.ascontiguousarray(array, "<f4").tobytes(), 3)).decode()


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value.astype(object), None).tolist()  # type: ignore[call-overload]
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    return list(map(_plain, value)) if isinstance(value, list) and value and isinstance(value[0], dict) else value
