"""Missing values, strata and running totals."""

import io

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from jaxr0._data.reading import read_cases


def read(counts, **options):
    rows = "".join(f"{day};{count}\n" for day, count in enumerate(counts.split("|")))
    return read_cases(io.StringIO("day;cases\n" + rows), **options)


def strata(**series):
    rows = (f"2011-0{month},{age},{n}\n" for age, counts in series.items() for month, n in enumerate(counts, 1))
    return io.StringIO("month,age,cases\n" + "".join(rows))


def test_marks_and_blanks_are_missing_and_never_zero():
    assert_array_equal(read("NA|0|-|X||n/a|3").counts, [nan, 0, nan, nan, nan, nan, 3])


def test_blank_can_mean_zero_while_marks_stay_missing():
    assert_array_equal(read("|NA|3", blank="zero").counts, [0, nan, 3])


def test_other_marks_can_be_declared_missing():
    assert_array_equal(read("<5|-99|999|3", missing=["<5", -99, 999]).counts, [nan, nan, nan, 3])


def test_a_mark_that_could_be_decimal_or_thousands_needs_the_option():
    with pytest.raises(ValueError, match='Row 2 .* decimal="." for 1.234, or decimal="," for 1234'):
        read("1.234|2.500")
    assert read("1.234|2.500", decimal=",").counts.tolist() == [1234, 2500]
    assert read("1.234|2.5").counts.tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    "counts, options, message",
    [
        ("1|-2", {}, "Row 3 has '-2' in 'cases', but a count cannot be negative"),
        ("1|<5", {}, "Row 3 has '<5' in 'cases', which is not a count.*missing='<5'"),
        ("1,5|2.5", {}, "mix decimal commas and points"),
        ("1,5|2", {"decimal": "."}, "does not fit decimal='.'"),
        ("NA|NA", {}, "Every count in 'cases' is missing"),
        ("1|2", {"count": "deaths"}, "no such column. The columns are 'day', 'cases'"),
        ("1|2", {"dated": "middle"}, "dated must be one of 'start', 'end'; got 'middle'"),
        ("1|2", {"interval": -1}, "interval must be a positive number"),
        ("1|2", {"revisions": "missing"}, "pass cumulative=True as well"),
        ("1|2", {"cumulative": True, "blank": "zero"}, "does not return to zero"),
        ("1|2", {"cumulative": True, "initial_total": 5}, "above a later total, 1"),
        ("0|5|4", {"cumulative": True}, 'from 5 to 4 at 2.0. Pass revisions="backdate".*revisions="missing"'),
        ("0|500|4", {"cumulative": True, "revisions": "backdate"}, "looks like a restart"),
    ],
)
def test_a_bad_count_or_option_is_refused_with_its_cause(counts, options, message):
    with pytest.raises(ValueError, match=message):
        read(counts, **options)


def test_several_columns_of_numbers_are_listed():
    text = "month,New cases,deaths\n2011-01,5,1"
    with pytest.raises(ValueError, match="'New cases', 'deaths'. Choose one with count="):
        read_cases(io.StringIO(text))
    assert read_cases(io.StringIO(text), count="new_cases").counts.tolist() == [5]


def test_strata_are_listed_and_then_chosen_or_added():
    ages = {"young": [1, 2], "old": [10, "NA"]}
    with pytest.raises(ValueError, match=r"rows 2, 4. They differ in 'age' \('young', 'old'\).*duplicates=\"sum\""):
        read_cases(strata(**ages))
    with pytest.raises(ValueError, match="No row has 'adult' in 'age'. The values are 'young', 'old'"):
        read_cases(strata(**ages), where={"age": "adult"})
    assert_array_equal(read_cases(strata(**ages), where={"AGE": "Young"}).counts, [1, 2])
    assert_array_equal(read_cases(strata(**ages), duplicates="sum").counts, [11, nan])


@pytest.mark.parametrize("label, totals", [("All", [15, 30]), ("00+", [11, 22])])
def test_a_total_among_strata_is_never_added_to_them(label, totals):
    ages = {"young": [1, 2], "old": [10, 20], label: totals}
    with pytest.raises(ValueError, match="in 'age' looks like the total of the others"):
        read_cases(strata(**ages), duplicates="sum")
    assert read_cases(strata(**ages), where={"age": ["young", "old"]}, duplicates="sum").counts.tolist() == [11, 22]


def test_a_sum_that_lacks_a_stratum_is_reported():
    with pytest.warns(UserWarning, match="At 1 time, fewer than 2 rows"):
        assert read_cases(strata(young=[1, 2], old=[10]), duplicates="sum").counts.tolist() == [11, 2]
    with pytest.raises(ValueError, match="Running totals cannot be added: row 3"):
        read_cases(strata(young=[1, 2], old=[10]), duplicates="sum", cumulative=True)


@pytest.mark.parametrize(
    "totals, options, counts",
    [
        ("14|18|38", {}, [nan, 4, 20]),
        ("0|18|38", {}, [0, 18, 20]),
        ("14|18|38", {"initial_total": 0}, [14, 4, 20]),
        ("NA|18|38|NA", {}, [nan, nan, 20, nan]),
        ("0|8|10|7|12", {"revisions": "backdate"}, [0, 7, 0, 0, 5]),
        ("0|8|10|7|12", {"revisions": "missing"}, [0, 8, 2, nan, 5]),
    ],
)
def test_running_totals_become_new_cases(totals, options, counts):
    cases = read(totals, cumulative=True, **options)
    assert_array_equal(cases.counts, counts)
    assert_array_equal(cases.start, np.arange(len(counts)))


@pytest.mark.parametrize("third_row", ["2,NA\n", ""])
def test_a_difference_across_an_unknown_total_covers_the_whole_stretch(third_row):
    cases = read_cases(io.StringIO(f"day,total\n0,0\n1,3\n{third_row}3,10\n4,11"), cumulative=True)
    assert (cases.start.tolist(), cases.end.tolist()) == ([0, 1, 2, 4], [1, 2, 4, 5])
    assert cases.counts.tolist() == [0, 3, 7, 1]


def test_running_totals_read_as_new_cases_draw_a_warning():
    with pytest.warns(UserWarning, match="pass cumulative=True"):
        read_cases(io.StringIO("day,cumulative\n0,1\n1,3"))
    with pytest.warns(UserWarning, match="hardly ever fall"):
        read("|".join(map(str, range(40))))
