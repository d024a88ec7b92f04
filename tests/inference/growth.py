"""Exponential growth, whose likelihood has a closed form. The tests of uncertainty share it, and its compilations."""

import functools

import numpy as np
from scipy import optimize, stats

import jaxr0
from jaxr0 import Flow

GAMMA = 0.2
EDGES = np.append(np.arange(30.0), np.arange(30.0, 51, 2))  # unequal intervals
OPTIONS = {"free": {"beta": (0.1, 0.6), "seed": None}, "starts": 1}


class Growth(jaxr0.Model):
    beta: float = 0.28
    gamma: float = GAMMA
    seed: float = jaxr0.parameter(50, domain="positive")
    t0: float = 0

    compartments = infected = ("I",)
    observe = "recovery"

    def flows(self, t, y):
        return {"infection": Flow(None, "I", self.beta * y["I"]), "recovery": Flow("I", None, self.gamma * y["I"])}

    def initial_state(self):
        return {"I": self.seed}


def expected(beta, seed, start=EDGES[:-1], end=EDGES[1:]):
    rate = beta - GAMMA
    return GAMMA * seed * (np.exp(rate * end) - np.exp(rate * start)) / rate


def simulated(seed=0, dispersion=20):
    mean = expected(0.28, 50)
    counts = np.random.default_rng(seed).negative_binomial(dispersion, dispersion / (dispersion + mean))
    return jaxr0.Cases(EDGES[:-1], EDGES[1:], np.where(np.arange(40) == 7, np.nan, counts))


def loss(beta, seed, dispersion, cases=None):
    cases = cases or simulated()
    mean = expected(beta, seed, cases.start, cases.end)
    return -np.nansum(stats.nbinom.logpmf(cases.counts, dispersion, dispersion / (dispersion + mean)), axis=-1)


def least(fn, start):
    return optimize.minimize(fn, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})


def hessian(fn, x, step=3e-4):
    steps = np.diag(step * np.abs(x))
    mixed = lambda a, b: (fn(*(x + a + b)) - fn(*(x + a - b)) - fn(*(x - a + b)) + fn(*(x - a - b))) / 4
    return np.array([[mixed(a, b) / (a.sum() * b.sum()) for a in steps] for b in steps])


def fit(cases, model=None, **options):
    return jaxr0.fit(model or Growth(), cases, **OPTIONS | options)


@functools.cache
def fitted():
    return fit(simulated())


def estimates():
    return np.array(list(fitted().estimates.values()))
