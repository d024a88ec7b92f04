import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxr0._model.calendar import Calendar

NEW_YEAR = np.datetime64("2008-01-01")


def test_every_calendar_month_lasts_one():
    dates = np.array(["2008-02-01", "2008-03-01", "2009-02-15"], "datetime64[D]")
    assert Calendar("month", NEW_YEAR).times(dates).tolist() == [1, 2, 13.5]
    assert Calendar("day", NEW_YEAR).times(dates).tolist() == [31, 60, 411]


@given(
    st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)), st.sampled_from(["day", "week", "month", "year"])
)
def test_model_times_convert_back_to_their_dates(date, unit):
    dates = np.array([date], "datetime64[D]")
    assert Calendar(unit, NEW_YEAR).moments(Calendar(unit, NEW_YEAR).times(dates)) == dates


def test_without_an_origin_numbers_pass_and_dates_are_refused():
    assert Calendar("week").times([3]).tolist() == Calendar("week").moments([3]).tolist() == [3]
    with pytest.raises(ValueError, match="until is a date"):
        Calendar("week").times("2008-02-01", "until")
    with pytest.raises(ValueError, match="origin must be one date"):
        Calendar("week", 2008)
