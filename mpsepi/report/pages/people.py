"""Everybody's chances and contacts, as the data from which the page's script draws the network and the table."""

import base64
import zlib
from typing import Any

import numpy as np
from scipy import sparse

from mpsepi.machine import Floats, Ints
from mpsepi.report import readings
from mpsepi.report.compartments import Group
from mpsepi.report.layout import MOST_WITH_EDGES, closeness, closest_contacts, lay_out
from mpsepi.report.outbreak import Outbreak
from mpsepi.report.pages.parts import People, Section
from mpsepi.report.words import sentence

_MOST_NUMBERS = 6_000_000  # Of all nodes' probabilities. Beyond that, the slider skips times.
_MOST_EDGES = 500_000


def people_section(
    outbreak: Outbreak, title: str, group: Group, output: int, prior: dict[str, Any] | None = None
) -> Section:
    """It opens on this group at this output."""
    run, roles, labels, times = outbreak.run, outbreak.roles, outbreak.labels, outbreak.times
    marginals, names = run.marginals.values, run.model.compartments
    shown = np.union1d(readings.spread_over(len(times), _MOST_NUMBERS // marginals[0].size), [output])
    groups = list(dict.fromkeys(filter(None, [outbreak.ever, roles.infected, *roles.groups.values()])))
    network = run._inputs.network
    weights = sparse.csr_array((len(labels),) * 2) if network is None else closeness(network, float(times[-1]))
    drawn = closest_contacts(weights) if len(labels) <= MOST_WITH_EDGES else weights
    layout, edges = lay_out(drawn, labels), sparse.triu(weights, format="coo")
    kept = slice(None if edges.nnz <= _MOST_EDGES else 0)
    arrays = {
        "marginals": marginals[shown].transpose(0, 2, 1),
        "places": layout.places,
        "degrees": np.diff(weights.indptr),
        "edges": np.column_stack([edges.row, edges.col])[kept],
        "weights": edges.data[kept],
        "drawn": np.transpose(sparse.triu(drawn).nonzero()) if len(labels) <= MOST_WITH_EDGES else np.zeros(0),
    }
    if outbreak.ever and outbreak.left_out(outbreak.ever):
        arrays["immune"] = outbreak.immune
    if prior:
        arrays["prior"] = prior["marginals"][shown].transpose(0, 2, 1)
    if (post := readings.as_posterior(run)) and post.has_sources:
        arrays["sources"] = post._solution.sources
    notes = [layout.meaning]
    if drawn.nnz < weights.nnz:
        notes.append(f"Lines show only the closest contacts: {drawn.nnz // 2:,} of {edges.nnz:,} pairs.")
    if len(shown) < len(times):
        notes.append(f"To keep this file small, the slider has {len(shown):,} of the {len(times):,} times.")
    data = {
        "labels": list(map(str, labels)),
        "noun": sentence(roles.noun),
        "depth": len(names),
        "groups": [
            each._asdict()
            | {
                "members": list(map(names.index, each.members)),
                "terms": outbreak.terms(each),
                "ever": each is outbreak.ever,
            }
            for each in groups
        ],
        "group": groups.index(group),
        "error": run.accuracy.error,
        "priorError": prior and prior["error"],
        "times": times[shown],
        "moments": [outbreak.scale.dated(time) for time in times[shown]],
        "axis": outbreak.scale.axis,
        "step": int(shown.searchsorted(output)),
        "note": " ".join(notes),
        "extent": np.ptp(layout.places, axis=0).clip(0.2),
        "tiles": len(labels) > MOST_WITH_EDGES,
        "packed": {name: _packed(array) for name, array in arrays.items()},
    }
    return Section("people", title, [People(data)])


def _packed(array: Floats | Ints) -> str:
    """Single precision holds every node's number exactly, up to the limit on nodes."""
    return base64.b64encode(zlib.compress(np.ascontiguousarray(array, "<f4").tobytes(), 3)).decode()
