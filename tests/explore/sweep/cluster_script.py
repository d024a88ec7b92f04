"""A user's script: its own model class, two worker processes, and one of them killed midway."""

import functools
import os
import signal
import sys

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import xarray

import jaxr0
from jaxr0._explore.sweep.results import Results
from tests import examples

SHARE = jnp.asarray(1 + 1e-12)


@functools.cache
def days():
    return 10


class Mine(jaxr0.Model):
    beta: float
    gamma: float = jaxr0.parameter(0.1, domain="positive")
    label: str = "mine"

    compartments = ("S", "I")
    infected = ("I",)

    @property
    def contact(self):
        return self.beta * SHARE * examples.wave(0.0)

    def flows(self, t, y):
        return {"in": jaxr0.Flow("S", "I", self.contact * y["I"]), "out": jaxr0.Flow("I", None, self.gamma * y["I"])}

    def initial_state(self):
        return {"S": 1}


class Child(Mine):
    factor: float = 1 + 1e-11

    @property
    def contact(self):
        return super().contact * self.factor * Mine(beta=1.0).gamma * days()


def main(out):
    examples.wave = lambda t: 2.0  # an edit that importing the module afresh would miss
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # Workers in 32 bits, as on a cluster that nobody has set up for jaxr0.
    options |= {"env": {"JAX_ENABLE_X64": "0"}, "scheduler_kwargs": {"dashboard": False}, "silence_logs": 50}
    with distributed.LocalCluster(processes=True, **options) as cluster, distributed.Client(cluster) as client:
        assert not any(client.run(lambda: os.environ["JAX_ENABLE_X64"] != "0").values())
        victim, add, in_flight = min(client.run(os.getpid).values()), Results.add, []

        def add_and_kill(results, chunk):
            in_flight.append(len(client.futures))
            if len(in_flight) == 40:
                os.kill(victim, signal.SIGKILL)
            return add(results, chunk)

        Results.add = add_and_kill
        betas = np.linspace(0.1, 1, 800)
        fn, model = jax.value_and_grad(lambda model: model.contact / model.gamma), Child(beta=1)
        result = jaxr0.sweep(fn, model, grid={"beta": betas}, client=client, chunk_size=4, out=out)
        assert victim not in client.run(os.getpid, on_error="ignore").values()
    slope = 20 * (1 + 1e-12) * (1 + 1e-11)
    assert result["ok"].all() and len(in_flight) == 200 and max(in_flight) <= 9
    np.testing.assert_allclose(result["value"], slope * betas, rtol=1e-14)
    np.testing.assert_allclose(result["value_beta"], slope, rtol=1e-14)
    xarray.testing.assert_equal(xarray.open_zarr(out).load(), result)


if __name__ == "__main__":
    main(sys.argv[1])
