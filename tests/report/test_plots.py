import io

import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import mpsepi as me
from mpsepi.report.layout import lay_out
from tests.report.conftest import LABELS, LINE, SIR


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.mark.parametrize("kind", [name for name in me.plots.__all__ if name not in ("diagram", "profile")])
def test_a_plot_takes_axes_and_returns_them(kind, ax, run, post):
    assert (post if kind in ("shift", "sources", "infectors") else run).plot(kind, ax) is ax and ax.has_data()
    ax.figure.savefig(io.BytesIO(), dpi=20)  # A label such as $a_$ would fail here if it were taken for mathematics.


def test_the_network_is_coloured_by_each_nodes_own_risk(ax, run):
    places = {label: (k, 0) for k, label in enumerate(LABELS)}
    dots = run.state(1).plot("network", ax, graph=nx.Graph(list(LINE.edges)[::-1]), pos=places).collections[-1]
    np.testing.assert_allclose(dots.get_array(), run.marginals.sel(time=1, compartment="I"), atol=1e-9)
    assert dots.get_offsets()[:, 0].tolist() == list(range(6))


def test_a_picture_without_an_error_says_so(ax):
    assert [text.get_text() for text in me.evolve(SIR, LINE, {"I": 0.1}, 1, method="pair").plot(ax).texts] == [
        "no error estimate"
    ]


def test_a_diagram_has_an_arrow_for_each_move(ax):
    assert len(me.SIRS(1, 2, 3).with_pulses(me.Pulse(1, "S -> R")).plot(ax).patches) == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: run.plot("curvs"), 'Did you mean "curves"'),
        (lambda run: run.plot("counts", tme=1), 'Did you mean "time"'),
        (lambda run: run.plot("sources"), "needs Posterior"),
        (lambda run: run.state(1).plot("network"), "Give it as graph="),
        (lambda run: run.report("r.html", compartment="X"), '"X"'),
    ],
)
def test_a_mistake_is_named(run, call, message):
    with pytest.raises(me.InputError, match=message):
        call(run)


def test_in_a_notebook_each_shows_a_picture_and_no_markup_of_the_users(run, post):
    for shown in (SIR.with_pulses(me.Pulse(1, "S -> R", nodes=LABELS)), run, run.state(1), post):
        assert (page := shown._repr_html_()).count("<img") == 1 and "<script" not in page
    assert run.verdict in run._repr_html_()


def test_tables_convert_to_pandas(run):
    table = run.to_dataframe().set_index(["time", "node", "compartment"]).probability
    assert len(table) == 54 and table[1, "007", "R"] == run.marginals.sel(time=1, node="007", compartment="R")
    assert run.state(0).to_dataframe().query("compartment == 'I' and probability > 0.5").node.tolist() == ["=1+1"]


@pytest.mark.parametrize(
    "graph", [nx.empty_graph(1), nx.empty_graph(5), nx.star_graph(30), nx.complete_graph(9), nx.path_graph(2000)]
)
def test_every_node_has_a_place_of_its_own(graph):
    places = lay_out(nx.to_scipy_sparse_array(graph), list(graph)).places
    assert len(np.unique(places.round(3), axis=0)) == len(graph) and abs(places - 0.5).max() <= 0.5 + 1e-12
