import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxr0 import Cases
from jaxr0._data.calendars import to_dates, to_model_time

NEW_YEAR = np.datetime64("2008-01-01")


def test_rows_are_put_in_order_and_missing_stays_missing():
    cases = Cases(["2020-01-08", datetime.date(2020, 1, 1)], ["2020-01-15", "2020-01-08"], [None, 3])
    assert cases.start.astype(str).tolist() == ["2020-01-01", "2020-01-08"]
    np.testing.assert_array_equal(cases.counts, [3, np.nan])
    assert len(cases.between(end="2020-01-14")) == 1


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (([0, 1], [1, 2], [4, -2]), "must not be negative; the one for 1.0 is -2"),
        (([0, 1], [2, 3], [1, 1]), "must not overlap"),
        (([0], [0], [1]), "must end after it starts"),
        (([0, 1], [1, 2], [1]), "of one length"),
        ((["01/02/2020"], ["2020-03-01"], [1]), "not written as 2011-03-28"),
    ],
)
def test_bad_counts_are_refused_by_name(arguments, text):
    with pytest.raises(ValueError, match=text):
        Cases(*arguments)


def test_every_calendar_month_lasts_one():
    dates = np.array(["2008-02-01", "2008-03-01", "2009-02-15"], "datetime64[D]")
    assert to_model_time(dates, NEW_YEAR, "month").tolist() == [1, 2, 13.5]
    assert to_model_time(dates, NEW_YEAR, "day").tolist() == [31, 60, 411]


@given(
    st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)), st.sampled_from(["day", "week", "month", "year"])
)
def test_model_times_convert_back_to_their_dates(date, unit):
    dates = np.array([date], "datetime64[D]")
    assert to_dates(to_model_time(dates, NEW_YEAR, unit), NEW_YEAR, unit) == dates
