"""R0 with delays in a batch: by Laplace transforms where that proves accurate, and else by the filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxr0
from benchmarks.scipy_peer import floquet_r0
from jaxr0 import Delay, Flow, Gamma
from jaxr0._model.stays import laplace_transforms
from jaxr0._threshold.delays import delayed
from jaxr0._threshold.method import Estimate
from tests.examples import near

DEFAULTS = {"mean": 0.2, "death": 2.0, "recovery": 3.0, "swing": 0.0, "rains": 0.0, "ripple": 0.0}
ANSWERED = [{}, {"swing": 0.8}, {"rains": 1.0}, {"mean": 0.03, "death": 12.0, "recovery": 25.0}]
HANDED_ON = [
    {"ripple": 0.3},  # a rhythm beyond the last mode, on which all truncations agree
    {"rains": 30.0, "mean": 0.01, "death": 30.0, "recovery": 60.0},  # a jump that the modes do not resolve
    {"mean": 0.001, "death": 900.0, "recovery": 900.0},  # too many generations for the iteration
]


def biting(t, rains, ripple, library):
    season = 1 + 0.6 * library.cos(2 * np.pi * t - 1)
    return 9 * season * (1 + rains * (t % 1 < 0.37)) * (1 + ripple * library.cos(2 * np.pi * 104 * t))


class Vectors(jaxr0.Model):
    """Deaths compete with a stay of shape 2, and recovery can vary in time."""

    mean: float
    death: float
    recovery: float
    swing: float
    rains: float
    ripple: float

    compartments = infected = ("e", "i", "I")
    period = 1.0

    def flows(self, t, y):
        return {
            "bite": Flow(None, "e", biting(t, self.rains, self.ripple, jnp) * y["I"]),
            "onset": Delay("e", "i", Gamma(self.mean, self.mean / 2**0.5)),
            "early_death": Flow("e", None, self.death * y["e"]),
            "death": Flow("i", None, self.death * y["i"]),
            "infection": Flow(None, "I", 4 * y["i"]),
            "recovery": Flow("I", None, self.recovery * (1 + self.swing * jnp.sin(2 * jnp.pi * t)) * y["I"]),
        }

    def initial_state(self):
        return {"e": 1}

    def breakpoints(self):
        return 0, 0.37


def by_stages(mean, death, recovery, swing, rains, ripple):
    def new(t):
        matrix = np.zeros((4, 4))
        matrix[0, 3], matrix[3, 2] = biting(t, rains, ripple, np), 4
        return matrix

    def rest(t):
        leaving = [2 / mean + death, 2 / mean + death, death, recovery * (1 + swing * np.sin(2 * np.pi * t))]
        return np.diag(leaving) - np.diag([2 / mean, 2 / mean, 0], -1)

    return floquet_r0(new, rest, [0, 0.37, 1], rtol=1e-10, xtol=1e-9)


class Marked:
    """Stands in for the filters, which are slow to compile and tested elsewhere. Answers minus the death rate."""

    def _estimate(self, system, accuracy, request):
        return Estimate(-system.matrices(0.5)[1][1, 1], 0 * accuracy.rtol, [])


@pytest.fixture
def marked_filters(monkeypatch):
    monkeypatch.setattr(delayed, "Floquet", Marked)


def test_a_batch_is_answered_to_the_tolerance_or_handed_to_the_filters_row_by_row(marked_filters):
    rows = [DEFAULTS | row for row in (*ANSWERED, *HANDED_ON, {"death": -1.0})]
    values = jax.vmap(lambda row: jaxr0.r0(Vectors(**row)))({k: jnp.array([row[k] for row in rows]) for k in DEFAULTS})
    count = len(ANSWERED)
    assert values[:count].tolist() == near([by_stages(**row) for row in rows[:count]], rel=1e-6)
    assert values[count:-1].tolist() == near([-row["death"] for row in rows[count:-1]])
    assert np.isnan(values[-1])


def test_derivatives_come_from_the_filters(marked_filters):
    slope = jax.jit(jax.grad(lambda death: jaxr0.r0(Vectors(**DEFAULTS | {"death": death}))))
    assert slope(2.0) == near(-1)


@pytest.mark.parametrize("z", [0, 1e-12, 0.3 + 2j, 5j])
def test_the_transforms_of_a_stay_match_quadrature(z):
    transform = lambda curve, end: integrate.quad(lambda a: curve(a) * np.exp(-z * a), 0, end, complex_func=True)[0]
    gamma = transform(lambda a: 4 * a * np.exp(-2 * a), 20), transform(lambda a: (1 + 2 * a) * np.exp(-2 * a), 20)
    fixed = np.exp(-z), transform(lambda a: 1, 1)
    found = laplace_transforms(jnp.ones(2), jnp.array([0.5, 0]), jnp.asarray(complex(z)))
    np.testing.assert_allclose(np.transpose(found), [gamma, fixed], rtol=1e-9)
