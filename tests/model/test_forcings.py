import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxr0
from tests.examples import ForcedSEIR, near


@given(st.floats(-1000, 1000))
def test_forcings_match_numpy(t):
    times, values, angle = [15, 100, 340], [2.0, 5.0, 1.0], 2 * np.pi * t / 365
    assert jaxr0.Interpolation(times, values, 365)(t) == near(np.interp(t, times, values, period=365))
    assert jaxr0.Sinusoid(2, 0.5, 365, phase=1)(t) == near(2 + np.cos(angle - 1))
    series = jaxr0.FourierSeries(3, [1, 0.5], [0.25], 365)
    assert series(t) == near(3 + np.cos(angle) + 0.5 * np.cos(2 * angle) + 0.25 * np.sin(angle))


def test_a_step_holds_from_its_time_and_the_last_wraps_round():
    steps = jaxr0.Steps([10, 20], [1, 2], 30)
    assert steps(np.array([0, 10, 19.9, 20, 39.9, 40])).tolist() == [2, 1, 1, 2, 2, 1]


def test_knots_must_be_in_order_and_match_their_values():
    with pytest.raises(ValueError, match="times of Steps must increase"):
        jaxr0.r0(ForcedSEIR(forcing=jaxr0.Steps([20, 10], [1, 2], 365)))
    with pytest.raises(ValueError, match="one value for each"):
        jaxr0.r0(ForcedSEIR(forcing=jaxr0.Steps([10, 20], [1, 2, 3], 365)))
