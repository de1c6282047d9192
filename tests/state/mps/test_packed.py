import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpsepi.state.mps import algebra, sums
from mpsepi.state.mps.packed import PackedMPS
from mpsepi.state.mps.storage import MPSStorage
from tests.oracle import marginals_of

SEEDS = st.integers(0, 10**6)


def random_mps(seed, n=6, d=3):
    """With sites that are alone, of which some are certain. Its entries sum to 1."""
    random = np.random.default_rng(seed)
    bonds = [1, *random.choice([1, 1, 2, 3], n - 1), 1]
    tensors = algebra.normalised([random.random((a, d, b)) for a, b in itertools.pairwise(bonds)])[0]
    certain = np.eye(d)[random.integers(d)].reshape(1, d, 1)
    return [certain if tensor.size == d and random.random() < 0.5 else tensor for tensor in tensors]


@given(SEEDS)
def test_it_is_the_sequence_of_its_tensors(seed):
    packed = pickle.loads(pickle.dumps(PackedMPS.of(tensors := random_mps(seed))))
    for part in (slice(None), slice(2, -1), slice(4, 2), slice(None, 0, -1)):
        assert [each.tolist() for each in packed[part]] == [each.tolist() for each in tensors[part]]
    assert np.array_equal(packed[-2], tensors[-2])
    with pytest.raises(IndexError):
        packed[6]


@given(SEEDS)
def test_compiled_passes_agree_with_the_dense_array(seed):
    first, second = random_mps(seed), random_mps(seed + 1)
    dense, matrices = algebra.contracted(first), np.random.default_rng(seed).random((6, 2, 3))
    assert np.allclose(algebra.site_marginals(first), marginals_of(dense), 0, 1e-14)
    assert np.allclose(algebra.contracted(wider := algebra.with_marginal_channel(first)), dense, 0, 1e-14)
    assert np.allclose([tensor[0, :, 0] for tensor in wider], marginals_of(dense), 0, 1e-14)
    mixed = algebra.contracted(algebra.weighted_sum([1.5, -0.5], [first, second]))
    assert np.allclose(mixed, 1.5 * dense - 0.5 * algebra.contracted(second), 0, 1e-14)
    mapped = algebra.contracted(PackedMPS.of(first).mapped(matrices))
    assert np.allclose(mapped, algebra.contracted(list(map(np.matmul, matrices, first))), 0, 1e-14)


@given(SEEDS, st.sets(st.integers(0, 5), min_size=2))
def test_passing_over_independent_nodes_changes_no_count_or_covariance(seed, chosen):
    mps, sites, mask = random_mps(seed), np.array(sorted(chosen)), np.array([0.0, 1.0, 1.0])
    dense, marked = algebra.contracted(mps).ravel(), np.indices((3,) * 6).reshape(6, -1) > 0
    counts = np.bincount(marked[sites].sum(axis=0), dense)
    assert np.allclose(sums.count_chances(mps, sites, mask), counts, 0, 1e-14)
    until, table = np.where(np.isin(np.arange(6), sites), sites.max(), -1), np.zeros((6, 6))
    for site, starts, values in sums.covariances(mps, mask, mask, until, sites):
        table[starts, site] = values
    truth = np.triu(np.cov(marked, aweights=dense, ddof=0), 1)
    assert np.allclose(table[np.ix_(sites, sites)], truth[np.ix_(sites, sites)], 0, 1e-14)


@pytest.mark.parametrize("bonds", [[1, -1, 1], [2, 1, 2], [1, 0, 1]])
def test_a_file_with_impossible_bonds_is_refused(bonds):
    with pytest.raises(ValueError, match="impossible"):
        MPSStorage.from_arrays(2, 2, np.arange(2), np.array(bonds), np.ones(8))


def test_the_negative_mass_of_a_long_mps_does_not_depend_on_where_its_scale_lies():
    pair = algebra.factored(np.array([[0.5, 0.2], [-1e-4, 0.3001]]))
    tensors = [np.full((1, 2, 1), 5.0), pair[0] / 10, pair[1]] * 1000
    assert MPSStorage(np.arange(3000), tensors).negative_mass() == pytest.approx((1.0002**1000 - 1) / 2, rel=0.02)
