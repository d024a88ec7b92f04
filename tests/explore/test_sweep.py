import numpy as np
import pytest

import jaxr0
from jaxr0 import Status, models
from tests.examples import SIR, Patches, near


def test_a_grid_is_crossed_and_labelled_across_chunks():
    births, deaths = np.linspace(0.1, 1, 7), np.array([0.05, 0.2, 30])
    result = jaxr0.sweep(jaxr0.r0, models.BirthDeath(), grid={"birth_rate": births, "death_rate": deaths}, chunk_size=8)
    assert result["r0"].dims == ("birth_rate", "death_rate") and result["ok"].all()
    np.testing.assert_allclose(result["r0"], births[:, None] / deaths, rtol=1e-6)
    assert result["r0"].sel(birth_rate=1, death_rate=0.2) == near(5)


def test_a_failed_row_is_flagged_even_if_the_function_hides_its_nan():
    def verdict(model):
        return {"invades": jaxr0.r0(model) > 1}

    with pytest.warns(UserWarning, match="2 of 3 rows failed"):
        result = jaxr0.sweep(verdict, SIR(), samples={"beta": [1, np.nan, 1], "gamma": [0.5, 0.5, 0]})
    assert result["ok"].values.tolist() == [True, False, False]
    assert result["status"].values.tolist() == [Status.OK, Status.INVALID_PARAMETER, Status.INFECTED_NEVER_LEAVE]
    np.testing.assert_array_equal(result["invades"], [1, np.nan, np.nan])


def test_array_parameters_and_results_get_dimensions_of_their_own():
    scaled = lambda model: model.beta * model.epsilon
    result = jaxr0.sweep(scaled, Patches(), grid={"beta": [[1, 2], [3, 4]]}, samples={"epsilon": [1, 10, 100]})
    assert result["value"].shape == (2, 3, 2)
    assert result["value"][1, 2].values.tolist() == [300, 400]


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({}, "needs a grid or samples"),
        ({"grid": {"bta": [1]}}, "Did you mean 'beta'"),
        ({"grid": {"beta": 1}}, "must list one or more values"),
        ({"samples": {"beta": [1], "gamma": [1, 2]}}, "need one length"),
    ],
)
def test_bad_rows_are_refused_by_name(options, text):
    with pytest.raises(ValueError, match=text):
        jaxr0.sweep(jaxr0.r0, SIR(), **options)
