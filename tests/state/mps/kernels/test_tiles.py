import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mpsepi.state.mps.kernels import single, tiles

sizes = st.integers(1, 21) | st.integers(22, 75)


@given(sizes, sizes, sizes, st.booleans())
def test_a_product_of_any_shape_is_numpys_and_writes_nothing_beyond(rows, depth, width, transposed):
    random = np.random.default_rng([rows, depth, width])
    a, b, out = random.normal(size=(rows, depth)), random.normal(size=(depth, width)), np.full(rows * width + 32, 7.0)
    flat, strides = (a.T.ravel(), (1, rows)) if transposed else (a.ravel(), (depth, 1))
    tiles.multiply(flat, *strides, b.ravel(), out, rows, depth, width, False)
    np.testing.assert_allclose(out, np.append(a @ b, [7] * 32), atol=1e-13)


@given(sizes, sizes, sizes | st.integers(76, 150), st.booleans(), st.integers(-1, 0))
def test_a_product_is_in_single_precision_only_with_room_for_it(rows, depth, width, transposed, spare):
    random = np.random.default_rng([rows, depth, width])
    a, b, out = random.normal(size=(rows, depth)), random.normal(size=(depth, width)), np.full(rows * width + 64, 7.0)
    flat, strides = (a.T.ravel(), (1, rows)) if transposed else (a.ravel(), (depth, 1))
    room = np.full(a.size + b.size + 16, 7, dtype=np.float32)
    single.multiply_in(room[: spare - 16], flat, *strides, b.ravel(), out, rows, depth, width)
    np.testing.assert_allclose(out, np.append(a @ b, [7] * 64), atol=1e-13 if spare else 3e-5)
    assert (room[spare - 16 :] == 7).all()


@given(sizes, sizes)
def test_the_lower_half_of_a_gram_matrix_is_whole(rows, depth):
    a, out = np.random.default_rng([rows, depth]).normal(size=(rows, depth)), np.zeros(rows * rows)
    tiles.multiply(a.ravel(), depth, 1, a.T.ravel(), out, rows, depth, rows, True)
    np.testing.assert_allclose(np.tril(out.reshape(rows, rows)), np.tril(a @ a.T), atol=1e-13)


@given(sizes, sizes)
def test_a_transpose_of_any_shape_is_numpys(rows, columns):
    matrix, out = np.arange(rows * columns, dtype=float), np.full(rows * columns + 8, -1.0)
    tiles.transpose(matrix, rows, columns, out)
    np.testing.assert_array_equal(out, np.append(matrix.reshape(rows, columns).T, [-1] * 8))
