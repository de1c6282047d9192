import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpsepi.report.words import TimeScale, figure, percent, rounded_up


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e7, 1e7), st.floats(1e-15, 1e5))
def test_what_is_written_covers_the_value_and_its_error(value, error):
    shown, bound = map(float, figure(value, error).replace(",", "").split(" ± "))
    assert abs(shown - value) + error <= bound * (1 + 1e-5)
    assert error * (1 - 1e-6) <= float(rounded_up(error).replace(",", "")) <= 1.11 * error + 1e-4


def test_digits_stop_at_the_error():
    assert [figure(51.63, 0.52), figure(51.63, None), percent(1.0, 1e-14)] == ["51.6 ± 0.6", "51.6", "100.0% ± 0.1%"]


@pytest.mark.parametrize(
    ("times", "second"), [(np.linspace(0, 28, 13), "2.3"), ([0, 0.25, 100], "0.25"), ([1000, 1000.001], "1000.001")]
)
def test_output_times_are_short_and_differ_and_other_times_keep_their_digits(times, second):
    scale = TimeScale.of({}, None, times)
    assert scale.number(times[1]) == second and len(set(map(scale.number, times))) == len(times)
    assert scale.number(1.4375) == "1.4375"


def test_thirds_of_a_day_are_written_in_hours():
    times = [7 / 3, 2.5, 4]
    assert list(map(TimeScale.of({}, "day", times).at, times)) == ["day 2 + 8 h", "day 2.5", "day 4"]
