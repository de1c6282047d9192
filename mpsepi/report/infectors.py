"""The likeliest transmission tree of a posterior, and its picture."""

import math
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path

import networkx as nx
from matplotlib.axes import Axes

from mpsepi.inference.posterior import Posterior
from mpsepi.report.focus import short_label
from mpsepi.report.overview import saved_figure

_MOST_DRAWN, _LIKELY = 60, 0.5
_ROOT = object()


def likeliest_tree(posterior: Posterior) -> nx.DiGraph:
    """Among the nodes that were more likely infected than not, the forest with the largest product of probabilities.

    Each node's likeliest infector alone could make a loop. A root is likelier to have been a source, or infected by one
    node that is left out.
    """
    table, sources = posterior.infectors, posterior.sources.to_dict() if posterior.has_sources else {}
    pairs = list(zip(table.infector, table.node, table.probability, strict=True))
    infected, infecting = defaultdict(float, sources), defaultdict[Hashable, float](float)
    for infector, node, chance in pairs:
        infected[node] += chance
        infecting[infector] += chance
    # By each one's chance as a root. A node that only ever infects was a first case.
    chosen = {node: max(sources.get(node, 0.0), 1e-9) for node, chance in infected.items() if chance >= _LIKELY}
    chosen |= {node: 1.0 for node, count in infecting.items() if count >= _LIKELY and node not in infected}
    graph = nx.DiGraph()
    for infector, node, chance in pairs:
        if infector in chosen and node in chosen:
            graph.add_edge(infector, node, probability=chance, weight=math.log(chance))
        elif node in chosen:
            chosen[node] = max(chosen[node], chance)
    graph.add_weighted_edges_from((_ROOT, node, math.log(chance)) for node, chance in chosen.items())
    if not chosen:
        return graph
    tree = nx.maximum_spanning_arborescence(graph, preserve_attrs=True)
    tree.remove_node(_ROOT)
    return tree


def plot_infectors(posterior: Posterior, axes: Axes) -> Axes:
    """A row for each node, under its infector. A large tree is cut after its first generations."""
    whole = likeliest_tree(posterior)
    depths = {node: depth for depth, nodes in enumerate(nx.topological_generations(whole)) for node in nodes}
    tree = whole.subgraph(list(depths)[:_MOST_DRAWN])
    rows: dict[Hashable, int] = {}
    for root in (node for node in tree if not depths[node]):
        for node in nx.dfs_preorder_nodes(tree, root):
            rows[node] = len(rows)
    size = min(9.0, 65 * axes.bbox.height / axes.figure.dpi / (len(rows) + 1))
    for infector, node, chance in tree.edges(data="probability"):
        corner = [depths[infector], depths[infector], depths[node]], [rows[infector], rows[node], rows[node]]
        axes.plot(*corner, color="tab:blue", alpha=0.2 + 0.8 * chance, linewidth=0.6 + 1.6 * chance)
    for node, row in rows.items():
        chance = "".join(f"  ({chance:.0%})" for *_, chance in tree.in_edges(node, data="probability"))
        axes.plot(depths[node], row, "o", color="tab:blue" if chance else "0.3", markersize=size / 2)
        label = short_label(node) + chance
        axes.annotate(
            label, (depths[node], row), (5, 0), textcoords="offset points", size=size, va="center", parse_math=False
        )
    shown = f": {len(rows)} of {len(whole):,} nodes" if len(rows) < len(whole) else ""
    last = max((depths[node] for node in rows), default=0)
    axes.set(title=f"The likeliest transmission tree{shown}" if rows else "No infection is more likely than not")
    axes.set(xlabel="generation; in brackets, the probability of that infector", yticks=[], xticks=range(last + 1))
    axes.set(xlim=(-0.2, last + 1), ylim=(len(rows), -1))
    axes.spines[["top", "right", "left"]].set_visible(False)
    return axes


def save_infectors(posterior: Posterior, path: Path) -> None:
    with saved_figure(path, posterior.verdict, posterior._is_sound, (8, 8)) as figure:
        plot_infectors(posterior, figure.add_subplot())
