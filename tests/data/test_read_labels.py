"""Times that are only numbered, labels that are written once, and names that give a column away."""

import datetime
import io

import openpyxl
import pytest

from jaxr0._data.cases import Cases
from jaxr0._data.reading import read_cases
from tests.data.test_read_files import DAYS, SHEET, assert_clean, workbook


def read(text, **options):
    return read_cases(io.StringIO(text.replace("|", "\n")), **options)


@pytest.mark.parametrize(
    ("name", "options", "unit"),
    [
        ("Week no", {}, "week"),
        ("KW", {}, "week"),
        ("days", {}, "day"),
        ("t", {}, None),
        ("Week", {"calendar": "none"}, None),
    ],
)
def test_numbered_times_keep_the_unit_that_their_column_names(name, options, unit):
    assert read(f"{name},cases|1,5|2,7|3,4", **options).between(2).time_unit == unit


def test_dates_take_no_unit():
    with pytest.raises(ValueError, match="Dates need no time_unit; got 'week'"):
        Cases(DAYS[:-1], DAYS[1:], [1, 2], time_unit="week")


@pytest.mark.parametrize(
    ("text", "options", "starts", "end"),
    [
        ("week,n|51,5|52,7|1,4|3,2", {}, ["2018-12-17", "2018-12-24", "2018-12-31", "2019-01-14"], "2019-01-21"),
        ("week,n|52,5|53,7|1,4", {}, ["2018-12-17", "2018-12-24", "2018-12-31"], "2019-01-07"),
        ("week,n|3,5|2,7|1,4", {"dated": "end"}, ["2018-12-11", "2018-12-18", "2018-12-25"], "2019-01-01"),
        ("day,n|0,5|7,7|14,4", {}, ["2018-12-17", "2018-12-24", "2018-12-31"], "2019-01-07"),
        ("t,n|1,5|2,7", {"interval": "week"}, ["2018-12-17", "2018-12-24"], "2018-12-31"),
        ("month,n|12,5|1,7|2,4", {"first_date": "2018-12"}, ["2018-12-01", "2019-01-01", "2019-02-01"], "2019-03-01"),
    ],
)
def test_first_date_dates_numbered_rows_across_a_new_year(text, options, starts, end):
    cases = read(text, **{"first_date": "2018-12-17"} | options)
    assert (cases.start.astype(str).tolist(), str(cases.end[-1]), cases.time_unit) == (starts, end, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,n|49,5|50,7|1,4", "the numbers start again"),
        ("t,n|1,5|2,7", "needs to know what 't' counts"),
        ("week,n|1,5|1.5,7", "needs whole weeks, but 'week' holds 1.5"),
        ("month,n|1,5|2,7", "must be the first day of a month"),
        ("date,n|2020-01-01,5|2020-01-02,7", "which 'date' is not"),
        ("start day,end day,n|1,2,5|2,3,7", "applies to one column"),
    ],
)
def test_first_date_is_refused_where_it_would_be_a_guess(text, message):
    with pytest.raises(ValueError, match=message):
        read(text, first_date="2018-12-17")


def test_a_year_written_once_covers_the_rows_below_but_not_the_total():
    cases = read(
        "Year,Month,Area,Cases|2016,Nov,A,1|,Nov,B,2|,Dec,B,3|2017,Jan,A,4|,Jan,B,5|,,B,10", where={"Area": "B"}
    )
    assert cases.start.astype(str).tolist() == ["2016-11-01", "2016-12-01", "2017-01-01"]
    assert cases.counts.tolist() == [2, 3, 5]
    with pytest.raises(ValueError, match="goes back from 12 to 1 within 2016"):
        read("Year,Month,Cases|2016,Nov,1|,Dec,3|,Jan,5")


def test_a_merged_label_covers_its_rows_and_a_merged_count_is_not_repeated():
    rows = [["area", *SHEET[0]], *([area, *row] for area in ("North", "South") for row in SHEET[1:])]
    book, file = openpyxl.load_workbook(workbook(Cases=rows)), io.BytesIO()
    for cells in ("A2:A4", "A5:A7", "C5:C6"):
        book["Cases"].merge_cells(cells)
    book.save(file)
    assert_clean(read_cases(io.BytesIO(file.getvalue()), where={"area": "North"}))
    south = read_cases(io.BytesIO(file.getvalue()), where={"area": "South"})
    assert str(south.counts.tolist()) == "[950.0, nan, 7.0]"


def test_a_label_that_heads_empty_cells_is_doubted():
    with pytest.warns(UserWarning, match="Each value in 'area' is followed by empty cells"):
        read("area,month,n|A,2020-01,1|,2020-02,2|B,2020-01,3|,2020-02,4", where={"area": "A"})


def test_a_cover_sheet_with_one_date_is_passed_over():
    assert_clean(read_cases(workbook(About=[["Report"], ["Updated", datetime.date(2011, 4, 1)]], Weeks=SHEET)))


@pytest.mark.parametrize("name", ["Incidence per 100000", "Taux p. 100 000", "cases/100k", "% ILI", "attack_rate"])
def test_rates_are_doubted(name):
    with pytest.warns(UserWarning, match="seems to hold rates, but a fit takes them for numbers of cases"):
        read(f"date,{name}|2020-01-01,5|2020-01-02,7")
    assert not any("rates" in note for note in read("date,Cases per week|2020-01-01,5|2020-01-02,7").notes)
