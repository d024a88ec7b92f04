import dataclasses
import json
import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxr0
from jaxr0 import Flow
from jaxr0._inference.saving.encoding import decode, encode
from jaxr0._model.derived import derivations, has_own_constructor
from tests.examples import near
from tests.inference import growth


class Base(jaxr0.Model):
    compartments = infected = ("I",)
    observe = "recovery"

    def flows(self, t, y):
        return {"infection": Flow(None, "I", self.beta * y["I"]), "recovery": Flow("I", None, self.gamma * y["I"])}

    def initial_state(self):
        return {"I": 50}


class Contacts(Base):
    contacts: float
    beta: float
    gamma: float

    def __init__(self, contacts, chance=0.05, days=5):
        self.contacts, self.beta, self.gamma = contacts, chance * contacts, 1 / days


class Later(Base):
    contacts: float = 10
    gamma: float = 0.2
    beta: float = None

    def __post_init__(self):
        if self.beta is None:
            self.beta = -math.log(0.95) * float(self.contacts)


def pairs(model):
    return {(one.field, one.source) for one in derivations(model)}


def built(constructor, *args):
    """A model with the fields a and b, which `constructor` sets."""
    return type("Own", (Base,), {"__annotations__": {"a": object, "b": object}, "__init__": constructor})(*args)


def setting(values):
    def constructor(self, x, y=3):
        self.a, self.b = values(x, y)

    return constructor


STALE = "works out 'beta' from 'contacts'.*@property"


@pytest.mark.parametrize("model", [Contacts(10), Later()], ids=["init", "post_init"])
@pytest.mark.parametrize(
    "use",
    [
        lambda m: m.replace(contacts=20),
        lambda m: m.replace(gamma=1).replace(contacts=20),
        lambda m: jax.jit(lambda m: m.replace(contacts=20))(m),
        lambda m: pickle.loads(pickle.dumps(m)).replace(contacts=20),
        lambda m: decode(json.loads(json.dumps(encode(m)))).replace(contacts=20),
        lambda m: jaxr0.sweep(jaxr0.r0, m, grid={"contacts": [5, 20]}),
        lambda m: jaxr0.elasticities(jaxr0.r0, m),
        lambda m: jaxr0.fit(m, growth.simulated(), free=["contacts"], starts=1),
        lambda m: jax.grad(lambda c: jaxr0.r0(m.replace(contacts=c)))(10.0),
        lambda m: eqx.filter_grad(jaxr0.r0)(m),
    ],
)
def test_a_derived_field_is_never_left_stale(model, use):
    with pytest.raises(ValueError, match=STALE):
        use(model)


def test_what_leaves_nothing_stale_still_works():
    model = Contacts(10)
    assert jaxr0.r0(model.replace(gamma=0.1)) == near(5)
    assert jaxr0.r0(model.replace(contacts=20, beta=1)) == near(5)
    assert jax.grad(lambda c: jaxr0.r0(Contacts(c)))(10.0) == near(0.25)
    assert jax.grad(lambda c: jaxr0.r0(model.replace(contacts=c, beta=0.05 * c)))(10.0) == near(0.25)
    assert jaxr0.elasticities(jaxr0.r0, model, parameters=["gamma"])["gamma"] == near(-1)
    assert Later(beta=1).replace(contacts=2).beta == 1


@pytest.mark.slow
def test_a_fit_can_tie_a_derived_field_or_leave_its_source_alone():
    options = {"starts": 1, "likelihood": jaxr0.Poisson()}
    tied = {"beta": lambda m: 0.05 * m.contacts}
    one = jaxr0.fit(Contacts(5), growth.simulated(), free=["contacts"], tied=tied, **options)
    other = jaxr0.fit(Contacts(5), growth.simulated(), free=["beta"], **options)
    assert 0.05 * one.estimates["contacts"] == near(other.estimates["beta"], rel=1e-5)
    assert "R0" in jaxr0.fit(Contacts(5.6), growth.simulated(), free=["gamma"], **options).summary()


@pytest.mark.parametrize(
    ("values", "argument", "expected"),
    [
        (lambda x, y: (x, y), 3, set()),
        (lambda x, y: (1 / x, jnp.log(y)), 2.0, set()),
        (lambda x, y: (x / y, 1 / y), 2.0, set()),
        (lambda x, y: (x, x), 2.0, set()),
        (lambda x, y: (np.array(x), np.random.rand()), [1, 2], set()),
        (lambda x, y: (x, jaxr0.Sinusoid(y, 0.1, 365)), 3, set()),
        (lambda x, y: (x, round(x)), 2.0, {("b", "a")}),
        (lambda x, y: (x, y * x), 0, {("b", "a")}),
        (lambda x, y: (x, 1 - x), 0.5, {("b", "a")}),
        (lambda x, y: (x, 1 if x > 3 else 0), 2.0, {("b", "a")}),
        (lambda x, y: (x, np.array(x) / sum(x)), [1, 2], {("b", "a")}),
        (lambda x, y: (x, x.sum()), pd.Series([1.0, 2.0]), {("b", "a")}),
        (lambda x, y: (x, np.linalg.eigvals(x).real.max()), jnp.eye(2), {("b", "a")}),
        (lambda x, y: (x["n"], 2 * x["n"]), {"n": 2.0}, {("b", "a")}),
        (lambda x, y: (x, lambda t: x * t), 2.0, {("b", "a")}),
        (lambda x, y: (x, jaxr0.Sinusoid(2 * x, 0.1, 365)), 2.0, {("b.mean", "a")}),
        (lambda x, y: (x, 2 * x.mean), jaxr0.Sinusoid(2, 0.1, 365), {("b", "a.mean")}),
    ],
)
def test_derivations_are_told_from_conversions(values, argument, expected):
    assert pairs(built(setting(values), argument)) == expected


def test_a_field_read_back_from_self_is_a_source():
    def plain(self, days):
        self.a = 1 / days
        self.b = 2 * self.a

    def captured(self, rate):
        self.a, self.b = rate, lambda t: self.a * t

    assert pairs(built(plain, 4)) == pairs(built(captured, 4)) == {("b", "a")}


def test_a_name_that_is_looked_up_is_a_source():
    class Named(Base):
        disease: str = "flu"
        gamma: float = 0.2
        beta: float = None

        def __post_init__(self):
            self.beta = {"flu": 0.3, "measles": 3}[self.disease]

    assert pairs(Named()) == {("beta", "disease")}


def test_a_nested_forcing_is_held_to_the_same_rule():
    class Peaked(jaxr0.Sinusoid):
        peak: float = None

        def __post_init__(self):
            self.peak = self.mean * (1 + self.epsilon)

    with pytest.raises(ValueError, match="'a.peak' from 'a.mean'"):
        built(setting(lambda x, y: (x, y)), Peaked(1, 0.5, 365)).replace(**{"a.mean": 2})


def test_so_is_a_plain_equinox_module():
    class Wave(eqx.Module):
        mean: float
        height: float

        def __init__(self, mean, epsilon):
            self.mean, self.height = mean, mean * epsilon

    model = built(setting(lambda x, y: (x, y)), Wave(2.0, 0.5))
    assert model.replace(b=1, **{"a.height": 3}).a.height == 3
    with pytest.raises(ValueError, match="'a.height' from 'a.mean'"):
        model.replace(**{"a.mean": 1})


def test_the_experiments_go_unnoticed(capsys):
    def noisy(self, random):
        print("built")
        self.a, self.b = random.random(), np.random.rand()

    np.random.seed(0)
    model = built(noisy, random := np.random.default_rng(0))
    assert [model.a, random.random()] == np.random.default_rng(0).random(2).tolist()
    assert [model.b, np.random.rand()] == np.random.RandomState(0).rand(2).tolist()
    assert capsys.readouterr().out == "built\n" and not has_own_constructor(growth.Growth)


def aligned(values):
    """JAX shares the memory of an array only if it starts at a multiple of 64 bytes."""
    room = np.zeros(len(values) + 8)
    array = room[-room.ctypes.data % 64 // 8 :][: len(values)]
    array[:] = values
    return array


@pytest.mark.parametrize(
    "held",
    [
        lambda x: growth.Growth(x).beta,
        lambda x: growth.Growth(jnp.asarray(x)).beta,
        lambda x: growth.Growth(pd.Series(x, copy=False)).beta,
        lambda x: growth.Growth({"young": x}).beta["young"],
        lambda x: growth.Growth().replace(beta=x).beta,
        lambda x: dataclasses.replace(growth.Growth(), beta=x).beta,
        lambda x: jaxr0.Steps([0, 1], x, 2).values,
        lambda x: jaxr0.Cases([0, 1], [1, 2], x).counts,
        lambda x: jaxr0.Cases(x, [2, 3], [0, 0]).start,
        lambda x: jaxr0.simulate(growth.Growth(), x).ts,
        lambda x: jaxr0.sweep(lambda m: m.beta, growth.Growth(), samples={"beta": x})["beta"].values,
    ],
)
def test_arrays_are_copied(held):
    kept = held(array := aligned([1, 2]))
    array *= 2
    assert kept.tolist() == [1, 2]


def test_masks_are_copied():
    model = growth.Growth(mask := np.array([True, False]))
    mask[:] = False
    assert model.beta.tolist() == [True, False]
