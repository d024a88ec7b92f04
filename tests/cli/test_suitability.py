"""Models that do not suit the counts. All counts here are simulated."""

import warnings

import jaxr0
from jaxr0._cli.suitability import check_model

DATED = jaxr0.Cases(["2020-01-01"], ["2020-01-08"], [1])
SEIR = jaxr0.models.SeasonalSEIR


def doubts(model, chosen):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_model(model, DATED, chosen)
    return " ".join(str(one.message) for one in caught)


def test_a_period_that_is_not_the_years_is_doubted_whether_short_or_long():
    assert "The period of SeasonalSEIR is 6.28 days" in doubts(SEIR(), ["population"])
    assert "set its period to 52.1786" in doubts(SEIR(period=365, time_unit="week"), ["population"])
    assert doubts(SEIR(period=364), ["population"]) == ""


def test_a_built_ins_own_population_is_doubted():
    assert "The population is 785000, the default of Chikungunya" in doubts(jaxr0.models.Chikungunya(), [])
    assert doubts(jaxr0.models.Measles(), []) == ""
