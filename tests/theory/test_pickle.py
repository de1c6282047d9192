import pickle

import networkx as nx
import pytest
import xarray as xr

import mpsepi as me
from mpsepi import theory

OUTBREAK = me.SI(1), nx.cycle_graph(4), {"I": [0]}, 0.1
CALLS = {
    "cayley_coefficients": lambda call: call(3, degree=3),
    "cayley_infected": lambda call: call(1, 1, degree=3),
    "closed_form": lambda call: call(*OUTBREAK),
    "eigenvalues": lambda call: call(*OUTBREAK[:2]),
    "logistic_gate": lambda call: call(1, 1),
    "ring_coefficients": lambda call: call(3, size=4),
    "ring_infected": lambda call: call(1, 1, size=4),
    "subgraph_diagrams": lambda call: call(3),
    "subgraph_series": lambda call: call(*OUTBREAK, order=6),
    "two_node_peak": lambda call: call(me.SIR(3, 1), nx.path_graph(2), {"I": [0]}),
}


@pytest.mark.parametrize("name", theory.__all__)
def test_every_result_survives_pickling(name):
    result = CALLS[name](getattr(theory, name))
    copy = pickle.loads(pickle.dumps(result))
    if isinstance(result, list):
        assert all(nx.utils.graphs_equal(*pair) for pair in zip(copy, result, strict=True))
    else:
        assert copy.identical(result) if isinstance(result, xr.DataArray | xr.Dataset) else copy == result


def test_a_threshold_survives_pickling():
    threshold = me.mean_field_threshold(me.SIS(1, {0: 1, 1: 2}), nx.path_graph(2), "gamma")
    assert pickle.loads(pickle.dumps(threshold)) == threshold
