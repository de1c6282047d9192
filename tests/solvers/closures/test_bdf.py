import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from mpsepi.solvers.closures.bdf import BDF

STIFF = np.array([[-1e6, 2.0, 0.0], [1e6, -3.0, 0.5], [0.0, 1.0, -0.5]])


def solved(change, jacobian, start, end, *, rtol=1e-8, atol=lambda y: 1e-12, first_step=1e-3):
    def solve(c, y, right, _):
        return None if (matrix := jacobian(y)) is None else np.linalg.solve(np.eye(len(y)) - c * matrix, right)

    options = {"rtol": rtol, "atol": atol, "first_step": first_step, "solve": solve}
    return solve_ivp(lambda _, y: change(y), (0, end), start, BDF, dense_output=True, **options)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
def test_a_stiff_linear_system_follows_the_exponential_between_steps_too(rtol):
    found = solved(STIFF.dot, lambda _: STIFF, [1, 0, 0], 5, rtol=rtol, atol=lambda _: rtol)
    times = np.geomspace(1e-8, 5, 50)
    expected = np.array([expm(STIFF * time)[:, 0] for time in times])
    np.testing.assert_allclose(found.sol(times).T, expected, atol=50 * rtol)
    assert found.t[-1] == 5


def test_steps_shrink_as_they_should_at_fifth_order():
    """A million times the accuracy takes ten times the steps at fifth order, and sixteen times at fourth."""
    turn = np.array([[0.0, 1.0], [-1.0, 0.0]])
    few, many = (
        len(solved(turn.dot, lambda _: turn, [1, 0], 30, rtol=tol, atol=lambda _, tol=tol: tol).t)
        for tol in (1e-6, 1e-12)
    )
    assert 8 < many / few < 12


def test_the_absolute_tolerance_is_read_at_every_step():
    found = solved(lambda y: -y, lambda _: -np.eye(1), [1], 100, atol=lambda y: 1e-8 * y)
    assert found.y[0, -1] / np.exp(-100) == pytest.approx(1, rel=1e-4)


def test_a_first_step_that_is_far_too_long_does_no_harm():
    found = solved(lambda y: y * (1 - y), lambda y: np.diag(1 - 2 * y), [0.01], 5, first_step=1e9)
    assert found.y[0, -1] == pytest.approx(1 / (1 + 99 * np.exp(-5)), abs=1e-6)


def test_it_fails_where_the_linear_solver_keeps_failing():
    found = solved(lambda y: -y, lambda y: -np.eye(1) if y[0] > 0.5 else None, [1], 5)
    assert not found.success and found.t[-1] == pytest.approx(np.log(2), abs=1e-6)
