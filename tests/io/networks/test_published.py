"""The networks among the shared cases, which are in forms that people publish."""

import pytest

import mpsepi as me
from tests.io.files import edges_of, said
from tests.shared import SHARED

CASES = SHARED / "cases"
TIMED = ("edge_timestamps.gexf", "default_timeformat.gexf", "datetime.gexf", "open_spell.gexf")
# The number of nodes; edges and their weights, with each node's first letter; and a part of the warning.
RIGHT = {
    "weighted.lgl": (5, {"ab": 2, "ac": 0.5, "bd": 3}, ""),
    "snap_directed.txt": (3, {"47": 1, "79": 1}, "read as directed"),
    "konect_isolated.txt": (5, {"12": 1, "24": 1}, ""),
    "konect_dynamic.txt": (3, {"23": 1}, "at its end"),
    "key_without_for.graphml": (3, {"ab": 2.5, "bc": 4}, ""),
    **dict.fromkeys(("mixed_directions.graphml", "mixed_directions.gexf"), (3, {"ab": 1, "ba": 1, "bc": 1}, "")),
    "ids_with_spaces.graphml": (3, {"GR": 1}, "two nodes"),
    **dict.fromkeys(("nested_edges.gexf", "short_attribute.gexf", "opening_comment.gml"), (3, {"ab": 1, "bc": 1}, "")),
    **dict.fromkeys(TIMED, (3, {"ab": 1, "bc": 1}, "have times")),
    "two_mode_matrix.net": (5, {"am": 1, "ai": 2, "bi": 1, "bp": 3}, ""),
    "neighbours.adjlist": (5, {"ab": 1, "ac": 1, "ad": 1, "bc": 1}, ""),
    "node_link.json": (3, {"ab": 2}, ""),
    "households.csv": (6, {"ab": 1, "ac": 1, "bc": 1, "de": 1}, "groups"),
}


@pytest.mark.skipif(not CASES.exists(), reason="the folder of shared cases is absent")
@pytest.mark.parametrize("name", RIGHT)
def test_a_published_form_gives_the_right_network_whatever_its_name(saved, name):
    size, edges, words = RIGHT[name]
    for path in (CASES / name, saved((CASES / name).read_bytes(), "network.txt")):
        graph, warned = said(me.read_network, path)
        found = {str(i)[0] + str(j)[0]: weight for (i, j), weight in edges_of(graph).items()}
        assert (len(graph), found, bool(warned)) == (size, edges, bool(words)) and words in warned
