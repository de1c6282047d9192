"""A state that another method made, where none was named, computes the MPS for what only that answers."""

import functools
import pickle

import networkx as nx
import numpy as np
import pytest

import mpsepi as me

PROBLEM = me.SIS(1, 1), nx.path_graph(4), {"I": [0]}, 1
ORDER = [2, 0, 3, 1]


def by_mps(order):
    return me.evolve(*PROBLEM, method="mps", order=order).state(1)


def test_the_mps_is_computed_once_with_a_warning_also_after_conditioning_and_pickling():
    state = me.evolve(*PROBLEM, method="exact").state(1)
    state._by_mps = functools.partial(by_mps, ORDER)
    given = pickle.loads(pickle.dumps(state.condition({0: "I"})))
    for own, mps in ((state, by_mps(ORDER)), (given, by_mps(ORDER).condition({0: "I"}))):
        with pytest.warns(me.InputWarning, match="The MPS is computed"):
            assert own.order == ORDER
        assert own.bond_dimensions == mps.bond_dimensions
        np.testing.assert_allclose(own.spectrum(1), mps.spectrum(1))
        np.testing.assert_allclose(own.to_quimb().to_dense(), mps.to_quimb().to_dense())
