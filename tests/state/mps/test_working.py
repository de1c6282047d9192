import numpy as np

from mpsepi.state.mps import algebra
from mpsepi.state.mps.truncation import Metric, Truncation
from mpsepi.state.mps.working import Snapshot, WorkingMPS, prepared


def test_a_state_with_bonds_beyond_the_full_one_gets_room():
    random, metric = np.random.default_rng(0), Metric()
    narrow, _ = prepared([np.full((1, 2, 1), 0.5)] * 4, metric)
    whole, _ = prepared([random.random((a, 2, b)) for a, b in ((1, 2), (2, 4), (4, 2), (2, 1))], metric)
    tensors = list(whole.tensors())
    tensors[1], tensors[2] = (
        np.pad(tensors[1], ((0, 0), (0, 0), (0, 26))),
        np.pad(tensors[2], ((0, 26), (0, 0), (0, 0))),
    )
    working = WorkingMPS(narrow, Truncation(32, 1e-15, metric))
    working.hold(Snapshot.of(tensors, True))
    working.idle()
    assert working.bonds.tolist() == [2, 4, 2]
    np.testing.assert_allclose(
        algebra.contracted(working.snapshot().mps()), algebra.contracted(whole.mps()), atol=1e-14
    )
