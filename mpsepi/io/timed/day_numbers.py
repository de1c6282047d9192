"""A spreadsheet counts days from 1900, and shows that number once a date has lost its format."""

from mpsepi.errors import InputError, named, show
from mpsepi.io.tables.dates import DAY, Moments, date_at
from mpsepi.io.tables.table import Table
from mpsepi.io.tables.times import DAYS_SINCE_1900
from mpsepi.machine import Floats

_OF_1970 = 25_569
_MOST_DAYS = 3_653  # After time 0.


def may_be_day_numbers(values: Floats) -> bool:
    """As times, they would begin very late and then end soon."""
    low, high = float(values.min()), float(values.max())
    return DAYS_SINCE_1900[0] < low and high < min(DAYS_SINCE_1900[1], low + _MOST_DAYS)


def seconds_since(zero: Moments, days: Floats, table: Table, column: int) -> Floats:
    seconds = (days - _OF_1970) * DAY - zero.seconds[0]
    if zero.zoned or (far := (seconds < 0) | (seconds > _MOST_DAYS * DAY)).any():
        row = 0 if zero.zoned else int(far.argmax())
        raise InputError(
            f"{table.place(row)}: {show(table.columns[column][row])} looks like a spreadsheet's number for "
            f"{date_at((days[row] - _OF_1970) * DAY):%Y-%m-%d}, and time 0 is {zero.at(zero.seconds[0])}. Format "
            f"the column as dates and check {named('origin')}; or if it counts seconds, give {named('time_unit')}."
        )
    return seconds
