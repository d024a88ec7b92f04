"""From what the time column says to intervals."""

import io

import pytest

from jaxr0._data.reading import read_cases


def read(header, labels, **options):
    rows = "".join(f"{label};5\n" for label in labels.split("|"))
    return read_cases(io.StringIO(f"{header};cases\n{rows}"), **options)


def edges(cases):
    """Every start and end once, with a bar at each gap."""
    text = str(cases.start[0])
    for row, end in enumerate(cases.end):
        text += f" | {cases.start[row]} {end}" if row and cases.start[row] != cases.end[row - 1] else f" {end}"
    return text


@pytest.mark.parametrize(
    "header, labels",
    [
        ("date", labels)
        for labels in (
            "2011/3/7|2011/3/14",
            "07/03/2011|14/03/2011",
            "3/7/11|3/14/11",
            "07.03.2011|14.03.2011",
            "7-Mar-11|14-MAR-11",
            "Monday, March 7th, 2011|Mon March 14, 2011",
            "7 mars 2011|14. März 2011",
            "7 de marzo de 2011|14MAR2011",
            "20110307|20110314",
            "40609|40616",
            "2011-03-07T00:00:00+09:00|2011-03-14 09:30",
            "3/7/2011 12:00:00 AM|3/14/2011 12:00:00 AM",
            "2011-W10|2011w11",
        )
    ]
    + [("iso_week", "201110|201111"), ("year;iso week", "2011;10|2011;11"), ("day;month;year", "7;3;2011|14;3;2011")]
    + [("start;end", "2011-03-07;2011-03-13|2011-03-14;2011-03-20")]
    + [("start;end", "2011-03-07;2011-03-14|2011-03-14;2011-03-21")],
)
def test_every_spelling_of_two_weeks_gives_the_same_intervals(header, labels):
    assert edges(read(header, labels)) == "2011-03-07 2011-03-14 2011-03-21"


@pytest.mark.parametrize(
    "header, labels",
    [
        ("time", "2011-12|2012-01"),
        ("time", "201112|201201"),
        ("time", "12/2011|1/2012"),
        ("time", "Dec-11|Jan-12"),
        ("time", "décembre 2011|janv. 2012"),
        ("time", "2011M12|2012M01"),
        ("month", "2011.12|2012.01"),
        ("date", "2011-12-01|2012-01-01"),
        ("date", "2011-12-31|2012-01-31"),
        ("year;month", "2011;12|2012;1"),
        ("Month;Year", "December;2011|January;2012"),
    ],
)
def test_every_spelling_of_two_months_gives_the_same_intervals(header, labels):
    assert edges(read(header, labels)) == "2011-12-01 2012-01-01 2012-02-01"


@pytest.mark.parametrize(
    "header, labels, options, expected",
    [
        ("year", "2011|2012", {}, "2011-01-01 2012-01-01 2013-01-01"),
        ("time", "2011-Q4|Q1 2012", {}, "2011-10-01 2012-01-01 2012-04-01"),
        ("week", "201553|201601", {}, "2015-12-28 2016-01-04 2016-01-11"),
        ("year;week", "2014;53|2015;1", {}, "2014-12-28 2015-01-04 2015-01-11"),
        ("week", "2015-W52|2016-W01", {}, "2015-12-21 2015-12-28 | 2016-01-04 2016-01-11"),
        ("date", "1950-01-06|1950-01-13", {"dated": "end"}, "1949-12-31 1950-01-07 1950-01-14"),
        ("date", "2012-01-31|2012-02-29", {"dated": "end"}, "2012-01-01 2012-02-01 2012-03-01"),
        ("date", "2011-01-01|2011-02-01|2011-04-01", {}, "2011-01-01 2011-02-01 2011-03-01 | 2011-04-01 2011-05-01"),
        ("date", "2011-03-07|2011-03-14|2011-03-28", {}, "2011-03-07 2011-03-14 2011-03-21 | 2011-03-28 2011-04-04"),
        ("date", "1992-12-16|1992-12-23|1993-01-01", {}, "1992-12-16 1992-12-23 1993-01-01 1993-01-08"),
        ("date", "2011-03-07", {"interval": "week"}, "2011-03-07 2011-03-14"),
        ("date", "2011-03-07|2011-03-14", {"interval": "1"}, "2011-03-07 2011-03-08 | 2011-03-14 2011-03-15"),
        (
            "date",
            "2011-03-07 06:00|2011-03-07 12:00",
            {},
            "2011-03-07T06:00:00 2011-03-07T12:00:00 2011-03-07T18:00:00",
        ),
        ("day", "1|2|4", {}, "1.0 2.0 3.0 | 4.0 5.0"),
        ("t", "0,5|1|2", {"dated": "end"}, "0.0 0.5 1.0 | 1.5 2.0"),
        ("t", "0|2|4|9", {"interval": "irregular"}, "0.0 2.0 4.0 9.0 11.0"),
    ],
)
def test_each_row_gets_its_own_interval_and_an_absent_row_is_a_gap(header, labels, options, expected):
    assert edges(read(header, labels, **options)) == expected


@pytest.mark.parametrize(
    "header, labels, message, options, start",
    [
        ("date", "01/02/2011|02/02/2011", "dayfirst=True for 2011-02-01, or", {"dayfirst": False}, "2011-01-02"),
        ("time", "201105|201106", 'interval="week" or interval="month"', {"interval": "month"}, "2011-05-01"),
        ("year;week", "2011;5|2011;6", 'calendar="iso" or calendar="mmwr"', {"calendar": "mmwr"}, "2011-01-30"),
        ("week", "2011-05|2011-06", "starts on 2011-01-31 in the ISO", {"calendar": "iso"}, "2011-01-31"),
        ("week", "2014-W53", "2014 has no ISO week 53", {"calendar": "mmwr"}, "2014-12-28"),
        ("t", "40609|40610", 'calendar="excel" if that is the date 2011-03-07', {"calendar": "none"}, "40609.0"),
        ("t", "2011|2012", "a year or a plain number", {"interval": "year"}, "2011-01-01"),
        ("time", "2010|2011-01|2011-02", 'interval="year" or interval="month"', {"interval": "month"}, "2011-01-01"),
        ("week_ending", "2011-03-13|2011-03-20", 'Pass dated="end"', {"dated": "end"}, "2011-03-07"),
        ("date", "2011-03-07", "One row does not show", {"interval": "day"}, "2011-03-07"),
        (
            "onset;report",
            "2011-03-07;2011-03-09|2011-03-08;2011-03-10",
            "'onset', 'report'",
            {"time": "report"},
            "2011-03-09",
        ),
    ],
)
def test_an_ambiguous_time_is_refused_until_an_option_settles_it(header, labels, message, options, start):
    with pytest.raises(ValueError, match=message):
        read(header, labels)
    assert str(read(header, labels, **options).start[0]) == start


@pytest.mark.parametrize("form", ["01/{month}/{year}", "{month}/01/{year}"])
def test_over_a_year_of_months_settles_which_number_is_the_month(form):
    cases = read("date", "|".join(form.format(month=n % 12 + 1, year=2011 + n // 12) for n in range(14)))
    assert (str(cases.start[1]), str(cases.end[-1])) == ("2011-02-01", "2012-03-01")


@pytest.mark.parametrize(
    "header, labels, message",
    [
        ("date", "2011-02-28|2011-02-29", "Row 3 has '2011-02-29' for its time, which is not a date"),
        ("date", "13/01/2011|01/14/2011", "Row 3 .* not a date when read day first"),
        ("date", "11/03/07|11/03/14|11/03/21", "the year seems to come first"),
        ("date", "Mar 10|Mar 11|Mar 12", "a day with no year"),
        ("month", "2011-12|2011-13", "Row 3 .* not a month"),
        ("week", "51|52|1|2", "Row 4 .* the numbers start again"),
        ("year;week", "2011;51|2011;52|2011;1", "seems to name a season"),
        ("date", "|".join(f"2011-03-{day:02}" for day in (1, 2, 3, 4, 5, 12, 19, 26)), "2011-03-05 to 2011-03-12"),
        ("t", "0|2|4|7", 'unevenly spaced.*interval="irregular"'),
    ],
)
def test_times_that_would_be_misplaced_are_refused(header, labels, message):
    with pytest.raises(ValueError, match=message):
        read(header, labels)


@pytest.mark.parametrize("grid", ["year,Jan,Feb\n2011,1,2\n2012,3,4", "month,2011,2012\nJan,1,3\nFeb,2,4"])
def test_a_grid_of_years_and_months_is_one_series(grid):
    cases = read_cases(io.StringIO(grid))
    assert edges(cases) == "2011-01-01 2011-02-01 2011-03-01 | 2012-01-01 2012-02-01 2012-03-01"
    assert cases.counts.tolist() == [1, 2, 3, 4]


def test_a_grid_of_weeks_and_years_may_leave_week_53_blank():
    cases = read_cases(io.StringIO("week,2014,2015\n51,4,5\n52,1,2\n53,,3"))
    assert edges(cases) == "2014-12-15 2014-12-22 2014-12-29 | 2015-12-14 2015-12-21 2015-12-28 2016-01-04"


def test_a_row_far_from_the_others_draws_a_warning():
    with pytest.warns(UserWarning, match="The row for 2101-03-09 lies far from all the others"):
        read("date", "2011-03-07|2011-03-08|2101-03-09")
