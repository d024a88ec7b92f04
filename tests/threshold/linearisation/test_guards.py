import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxr0
from jaxr0 import Delay, Flow
from jaxr0._core.tracing.one_sided import from_positive_side
from tests.examples import SIR, near, wave

GUARDS = {
    "maximum": lambda x: jnp.maximum(x, 0),
    "maximum reversed": lambda x: jnp.maximum(0.0, x),
    "fmax": lambda x: jnp.fmax(x, 0),
    "negated minimum": lambda x: -jnp.minimum(-x, 0),
    "clip": lambda x: jnp.clip(x, 0, 1e9),
    "clamp": lambda x: jax.lax.clamp(0.0, x, 1e9),
    "where above": lambda x: jnp.where(x > 0, x, 0),
    "where not above": lambda x: jnp.where(x <= 0, 0, x),
    "where equal": lambda x: jnp.where(x == 0, 0, x),
    "where both": lambda x: jnp.where((x > 0) & jnp.isfinite(x), x, 0),
    "select": lambda x: jnp.select([x > 0], [x], 0),
    "cond": lambda x: jax.lax.cond(x > 0, lambda: x, lambda: 0 * x),
    "relu": jax.nn.relu,
    "leaky relu": jax.nn.leaky_relu,
    "abs": jnp.abs,
    "abs of the negative": lambda x: jnp.abs(-x),
    "mean with abs": lambda x: (x + jnp.abs(x)) / 2,
    "max of a list": lambda x: jnp.max(jnp.array([x, 0])),
    "nested": lambda x: jax.jit(jax.nn.relu)(jnp.clip(jnp.nan_to_num(x), min=0)),
}
MASKS = {
    "mask": lambda x: x * (x > 0),
    "sign": lambda x: x * jnp.sign(x),
    "heaviside": lambda x: x * jnp.heaviside(x, 0),
}


@pytest.mark.parametrize("name", GUARDS | MASKS)
def test_a_guard_keeps_the_slope_of_states_and_rates_in_any_direction(name):
    guard = (GUARDS | MASKS)[name]

    def rates(infected, immune, beta):
        written = lambda y: jnp.stack([beta * y["S"] * guard(y["I"]), guard(beta * y["S"] * y["I"]), guard(y["R"])])
        return from_positive_side(written, {"S": jnp.array(5.0), "I": infected, "R": immune}, ["I"])

    zero = jnp.array(0.0)
    slope = lambda beta: jax.jvp(lambda x: rates(x, zero, beta), (zero,), (zero - 1,))[1]
    assert slope(3.0).tolist() == [-15, -15, 0]
    assert jax.jacrev(slope)(3.0).tolist() == [-5, -5, 0]
    assert rates(zero + 2, zero + 1, 3.0).tolist() == [30, 30, 1]
    if name in GUARDS:
        assert jax.jacrev(slope)(0.0).tolist() == [-5, -5, 0]
        assert jax.jacfwd(rates, 1)(zero, zero, 3.0).tolist() == [0, 0, 1]


class Guarded(jaxr0.Model):
    beta: float = 0.3
    compartments, infected, period = ("S", "E", "I", "R"), ("E", "I"), 365
    guard = staticmethod(lambda x: x)

    def flows(self, t, y):
        S, E, I, R = (self.guard(y[name]) for name in "SEIR")
        return {
            "infection": Flow("S", "E", self.guard(self.beta * (1 + 0.5 * wave(t)) * S * I / (S + E + I + R))),
            "onset": Flow("E", "I", self.guard(0.25 * E)),
            "recovery": Flow("I", "R", 0.2 * I),
        }

    def initial_state(self):
        return {"S": 1e6, "I": 1}


@pytest.mark.slow
def test_guards_leave_every_threshold_and_its_derivative_unchanged():
    class Careful(Guarded):
        guard = staticmethod(lambda x: GUARDS["where above"](GUARDS["clip"](jax.nn.relu(x))))

    for verb in (jaxr0.r0, jaxr0.growth_rate, lambda model: jaxr0.outbreak_probability(model, 30, {"I": 1})):
        both = jax.value_and_grad(lambda beta, kind, verb=verb: verb(kind(beta)))
        np.testing.assert_allclose(both(0.3, Careful), both(0.3, Guarded), rtol=1e-6)  # their grids differ


def with_force(force, **attributes):
    def flows(self, t, y):
        return {"infection": Flow("S", "I", force(y) * y["S"]), "recovery": Flow("I", "R", 0.2 * y["I"])}

    return type("Written", (SIR,), {"flows": flows, **attributes})()


def test_a_guarded_rate_has_the_textbook_r0_and_an_empty_patch_is_not_divided_by():
    def force(y):
        N = y["S"] + y["I"] + y["R"]
        return jnp.where(N > 0, 1 - jnp.exp(-0.3 * jnp.maximum(y["I"], 0) / N), 0)

    assert jaxr0.r0(with_force(force, initial_state=lambda _: {"S": jnp.array([1e4, 0])})) == near(1.5)


def test_a_rate_with_no_derivative_is_refused_and_a_threshold_is_pointed_out():
    patches = lambda _: {"S": jnp.ones(2)}
    with pytest.raises(ValueError, match="'infection' of Written has a corner"):
        jaxr0.r0(with_force(lambda y: jnp.max(y["I"]), initial_state=patches))
    with pytest.warns(UserWarning, match="switched off until enough are infected"):
        assert jaxr0.r0(with_force(lambda y: jnp.where(y["I"] > 1e-9, 3e-5 * y["I"], 0))) == 0


class Hidden(jaxr0.Model):
    infected: tuple = ("E", "A", "I", "R", "W")
    silent: float = 0.1
    seeded: str = "I"
    compartments = ("S", "E", "A", "I", "R", "W")

    def flows(self, t, y):
        return {
            "infection": Flow("S", "E", 0.1 * y["S"] * (y["I"] + y["A"] + y["W"]) / 1e6),
            "silent": Flow("E", "A", self.silent * y["E"]),
            "onset": Flow("E", "I", 0.1 * y["E"]),
            "clearance": Delay("A", None, jaxr0.Gamma(5, 2)),
            "recovery": Flow("I", "R", 0.2 * y["I"]),
            "relapse": Flow("R", "I", 0.01 * y["R"]),
            "cure": Flow("R", None, 0.01 * y["R"]),
            "shedding": Flow(None, "W", y["I"]),
            "decay": Flow("W", None, y["W"]),
        }

    def initial_state(self):
        return {"S": 1e6 - 1, self.seeded: 1}


def without(name, **values):
    return Hidden(tuple(other for other in "EAIRW" if other != name), **values)


@pytest.mark.parametrize("name", ["E", "W", *(pytest.param(name, marks=pytest.mark.slow) for name in "AR")])
def test_a_carrier_left_out_of_infected_is_named(name):
    with pytest.raises(ValueError, match=f"'{name}' carries infection"):
        jaxr0.r0(without(name, seeded="E"))


@pytest.mark.slow
def test_a_compartment_that_infection_never_fills_may_be_left_out():
    assert jaxr0.r0(without("A", silent=0), new_infections="infection") == near(0.1 * 2 * 10)
