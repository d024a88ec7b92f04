import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxr0
from jaxr0 import Flow
from tests.examples import near


class Holidays(jaxr0.Model):
    end: float = 100.0
    recovery: float = 0.2
    is_constant: bool = True
    compartments, infected, period = ("I",), ("I",), 365

    def breakpoints(self):
        return 0, 100 if self.is_constant else self.end

    def flows(self, t, y):
        contact = jax.lax.fori_loop(0, 70, lambda _, total: total + 0.01 * (t % 365 < self.end), 0.0)
        return {"infection": Flow(None, "I", contact * y["I"]), "end": Flow("I", None, self.recovery * y["I"])}

    def initial_state(self):
        return {"I": jnp.ones(())}


@pytest.mark.slow
def test_a_jump_in_a_long_loop_has_the_right_derivative_or_none():
    r0 = 0.7 * 100 / 365 / 0.2
    assert jax.grad(jaxr0.r0)(Holidays(is_constant=False)).end == near(r0 / 100, rel=1e-5)
    with pytest.warns(UserWarning, match="more than 64 passes"):
        slopes = jax.grad(jaxr0.r0)(Holidays())
    assert np.isnan(slopes.end) and slopes.recovery == near(-r0 / 0.2, rel=1e-5)
