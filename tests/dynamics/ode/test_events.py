import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxr0._dynamics.ode.integrate import Field, Problem, Solver, integrate
from jaxr0._model.schedule import Event, Schedule


class Cull(Event):
    def __call__(self, t, state):
        return {"N": state["N"] / 2}, {"cull": state["N"] / 2}


class Growth(Field):
    def __call__(self, t, y):
        return 0.1 * y, jnp.zeros(1)

    def tally_noise(self, y):
        return jnp.ones(1)

    def apply(self, event, t, y):
        state, moved = event(t, {"N": y})
        return state["N"], moved["cull"]


@pytest.mark.parametrize(("every", "times"), [(None, [[3], []]), (2.0, [[3], [5, 7, 9]])])
def test_an_event_counts_in_the_interval_that_it_starts_and_its_time_has_a_derivative(every, times):
    def culled(first):
        none, number = jnp.zeros(0), jnp.asarray
        event = Cull(first, every and number(every))
        schedule = dataclasses.replace(Schedule(None, none, none, none), events=(event,))
        settings = number(1e-10), number(1e-30), number(1.0), number(False)
        problem = Problem(Growth(), jnp.ones(1), number([0.0, 5, 10]), schedule, *settings)
        return integrate(problem, Solver()).tallies[:, 0]

    exact = [sum(np.exp(0.1 * t) / 2 ** ((t - 1) / 2) for t in some) for some in times]
    found, slope = jax.jvp(culled, (jnp.asarray(3.0),), (jnp.asarray(1.0),))
    np.testing.assert_allclose([found, 10 * slope], [exact, exact], rtol=1e-8)
