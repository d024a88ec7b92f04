"""Files as their publishers export them, from the folder that JAXR0_TEST_DATA names."""

import os
from pathlib import Path

import numpy as np
import pytest

from jaxr0._data.reading import read_cases

FOLDER = os.environ.get("JAXR0_TEST_DATA", "")
FRANCE = {"Country/Region": "France", "Province/State": ""}
GERMANY = {"Region": "Deutschland", "Altersgruppe": "00+"}
READINGS = {
    "france_measles_monthly.csv": ({}, "2008-01-01", 50, 22362),
    "france_covid_cumulative.csv": ({"cumulative": True, "initial_total": 0}, "2020-02-25", 51, 106206),
    "san_juan_dengue_weekly.csv": ({}, "1990-04-30", 1196, 46454),
    "boarding_school_*.csv": ({}, "1978-01-22", 14, 1559),
    "agency/spf_*": ({"count": "P"}, "2020-05-13", 812, 33882959),
    "agency/sentinelles_*": ({"count": "inc"}, "1984-10-29", 1832, 113099387),
    "agency/ecdc_*": ({"where": {"RegionCode": "FR"}, "interval": "month"}, "1998-01-01", 138, 1554),
    "agency/cdc_*": ({"count": "ILITOTAL"}, "1997-09-28", 1179, 12648227),
    "agency/jhu_*": ({"where": FRANCE, "cumulative": True, "revisions": "backdate"}, "2020-01-22", 150, 190676),
    "agency/rki_*": ({"count": "Fallzahl", "where": GERMANY}, "2019-12-30", 173, 502793),
    "agency/fohm_*": ({"count": "Totalt_antal_fall"}, "2020-02-04", 60, 6078),
}


@pytest.mark.skipif(not FOLDER, reason="JAXR0_TEST_DATA is not set")
@pytest.mark.parametrize("pattern", READINGS)
def test_a_published_file_gives_its_known_series_without_gaps(pattern):
    options, start, rows, total = READINGS[pattern]
    cases = read_cases(next(Path(FOLDER).glob(pattern)), **options)
    assert (str(cases.start[0]), len(cases), np.nansum(cases.counts)) == (start, rows, total)
    assert (cases.start[1:] == cases.end[:-1]).all()
