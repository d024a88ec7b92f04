"""The same counts, saved in the ways people save them."""

import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxr0._data.reading import read_cases

CLEAN = "date,cases\n2011-03-07,950\n2011-03-14,1234\n2011-03-21,7\n"
DAYS = [datetime.date(2011, 3, day) for day in (7, 14, 21)]
SHEET = [["date", "cases"], *zip(DAYS, [950, 1234, 7], strict=True)]


def assert_clean(cases):
    assert cases.start.tolist() == DAYS
    assert cases.end.astype(str).tolist() == ["2011-03-14", "2011-03-21", "2011-03-28"]
    assert cases.counts.tolist() == [950, 1234, 7]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return io.BytesIO(file.getvalue())


LAYOUTS = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "capitals and padding": CLEAN.upper().replace(",", " , "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "title and footer": "Measles, by week, all ages\n\n" + CLEAN + "Total,2191\nSource: ministry, 2011\n",
    "export details": "Year,2011\nPeriod,2011-03-07,2011-03-27\n" + CLEAN,
    "unlabelled total": CLEAN + ",2191\n",
    "units": CLEAN.replace("cases\n", "cases\nyyyy-mm-dd,persons\n"),
    "repeated header": CLEAN.replace("1234\n", "1234\ndate,cases\n"),
    "no header": CLEAN.removeprefix("date,cases\n"),
    "row numbers": '"","date","cases"\n"1",2011-03-07,950\n"2",2011-03-14,1234\n"3",2011-03-21,7',
    "newest first": "cases,date\n7,2011-03-21\n1234,2011-03-14\n950,2011-03-07",
    "thousands commas": CLEAN.replace("1234", '"1,234"'),
    "thousands points": CLEAN.replace(",", ";").replace("1234", "1.234"),
    "thousands spaces": CLEAN.replace("1234", "1\u202f234"),
    "decimal commas": "date;cases\n2011-03-07;950,0\n2011-03-14;1.234,0\n2011-03-21;7,0",
    "dates across": "Title\nregion,3/7/11,3/14/11,3/21/11,Total\nNorth,950,1234,7,2191",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_layout_does_not_change_the_cases(text):
    assert_clean(read_cases(io.StringIO(text)))


@pytest.mark.parametrize(
    "encoding, region",
    [(encoding, "Réunion") for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1")]
    + [("shift_jis", "東京都"), ("cp1251", "Москва"), ("cp1250", "Łódź")],
)
def test_names_are_found_in_any_common_encoding(tmp_path, encoding, region):
    path = tmp_path / "cases.csv"
    text = CLEAN.replace("\n", f",{region}\n").replace(region, "region", 1) + "2011-03-07,3,other\n"
    path.write_bytes(text.encode(encoding))
    assert_clean(read_cases(path, where={"region": region}))


def test_a_japanese_file_needs_no_options():
    text = "日付,患者数\n2011年3月7日,950\n2011年3月14日,1234\n2011年3月21日,7\n合計,2191"
    assert_clean(read_cases(io.BytesIO(text.encode("shift_jis"))))


def test_a_compressed_file_is_unpacked():
    assert_clean(read_cases(io.BytesIO(gzip.compress(CLEAN.encode()))))


def test_a_dataframe_may_hold_its_dates_in_any_form():
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"])
    indexed = frame.set_index("date")
    for source in (
        frame,
        frame[::-1],
        frame.astype(str),
        frame.convert_dtypes(),
        frame.astype("category"),
        indexed.tz_localize("Asia/Tokyo"),
        indexed.to_period("W"),
        indexed["cases"],
        indexed.T,
    ):
        assert_clean(read_cases(source))


def test_typed_decimals_are_never_taken_for_thousands_or_weeks():
    cases = read_cases(pd.DataFrame({"time": [2011.25, 2011.5], "cases": [950, 1.234]}))
    assert (cases.start.tolist(), cases.counts.tolist()) == ([2011.25, 2011.5], [950, 1.234])


def test_the_only_sheet_with_dates_is_read():
    cases = read_cases(workbook(About=[["Weekly report"]], Ages=[["age", "cases"], ["old", 3]], Weeks=SHEET, Empty=[]))
    assert_clean(cases)
    assert "The sheet is 'Weeks'." in cases.notes


def test_several_sheets_with_dates_are_listed():
    sheets = {"Deaths": [["date", "deaths"], *([day, 1] for day in DAYS)], "Cases": SHEET}
    with pytest.raises(ValueError, match="'Deaths', 'Cases'. Choose one, as in sheet='Deaths'"):
        read_cases(workbook(**sheets))
    assert_clean(read_cases(workbook(**sheets), sheet="cases"))
    assert_clean(read_cases(workbook(**sheets), count="cases"))


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+1"])
def test_a_cell_without_a_value_never_becomes_zero(cell):
    with pytest.raises(ValueError, match="error cells, such as #N/A, or formulas with no value"):
        read_cases(workbook(Cases=[*SHEET, [datetime.date(2011, 3, 28), cell]]), blank="zero")


def test_an_undated_count_below_the_table_is_reported():
    with pytest.warns(UserWarning, match=r"Row 5 \('Unknown'\) has no date, so its count of 12 was left out"):
        assert_clean(read_cases(io.StringIO(CLEAN + "Unknown,12")))


def test_a_totals_row_that_adds_up_the_day_numbers_is_not_a_day():
    cases = read_cases(io.StringIO("ward,day,cases\nA,1,5\nA,2,6\nA,3,7\nTotal,6,18"))
    assert cases.counts.tolist() == [5, 6, 7]


def test_a_count_that_resembles_a_year_does_not_make_a_header():
    assert read_cases(io.StringIO("year,cases\n2011,2012\n2012,5")).counts.tolist() == [2012, 5]


def test_the_notes_say_how_the_file_was_read():
    assert read_cases(io.BytesIO(LAYOUTS["decimal commas"].encode())).notes == (
        "The text was read as utf-8.",
        "Cells are separated by semicolons.",
        "The header is row 1.",
        "Times are from 'date' and counts from 'cases'.",
        "The decimal mark is ',', so '950,0' is 950.",
        "Each row covers 7 days, and its time is the first day.",
        "The result is 3 intervals with a total of 2191.",
    )


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "The file is empty"),
        ("date,cases\n", "no rows of data"),
        ("%PDF-1.4", "not a table"),
        ("PK\x03\x04 cut short", "cannot be opened as a workbook"),
        (CLEAN.replace("1234", "1,234"), "Row 3 has more cells than the header"),
        (CLEAN.replace("1234", '"1234'), "unclosed quote"),
        ('date,cases,note\n2011-03-07,1,"a\n2011-03-14,2,"\n2011-03-21,3,', "Row 2 opens a quote"),
        (CLEAN.replace("2011-03-14", ""), "Row 3 has '' for its time"),
        (CLEAN + ",12", "Row 5 has '' for its time"),
        (CLEAN + "28 Mrach 2011,12", "Row 5 has '28 Mrach 2011' for its time"),
        (CLEAN + "date,deaths\n2011-03-28,1", "Row 5 has 'date' for its time"),
        ("date,sex,cases\n2011-03-07,all,1\n,all,2\n2011-03-21,all,3", "Row 3 has '' for its time"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read_cases(io.BytesIO(content.encode()))


def test_a_url_is_not_fetched():
    with pytest.raises(ValueError, match="does not fetch URLs"):
        read_cases("file:///cases.csv")


def test_an_oversized_file_is_refused(tmp_path):
    path = tmp_path / "large.csv"
    with path.open("wb") as file:
        file.truncate(200_000_001)
    with pytest.raises(ValueError, match="up to 200,000,000 bytes"):
        read_cases(path)


def test_rows_far_below_the_header_are_all_read():
    counts = np.arange(20_000) % 7
    cases = read_cases(io.StringIO("t,cases\n" + "\n".join(f"{t},{count}" for t, count in enumerate(counts))))
    np.testing.assert_array_equal(cases.counts, counts)
    np.testing.assert_array_equal(cases.start, np.arange(20_000))
