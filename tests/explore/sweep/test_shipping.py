import os
import subprocess
import sys

HELPERS = """
import functools
CONTACTS = 1.0
@functools.lru_cache(maxsize=8)
def contacts(depth=1):
    return contacts(depth - 1) if depth else CONTACTS
"""
NOTEBOOK = """
import functools, subprocess, sys, equinox, jax, jax.numpy as jnp, numpy as np, jaxr0, helpers
from jaxr0._explore.sweep.shipping import packed
helpers.CONTACTS = 2.0

@functools.cache
def days(): return 3.0
@jax.jit
def jitted(x): return 5 * x
@jnp.vectorize
def vectorised(x): return 7 * x
@jax.custom_jvp
def ruled(x): return 11 * x
ruled.defjvps(lambda slope, *_: 11 * slope)
@equinox.filter_jit
def filtered(x): return 13 * x
@functools.singledispatch
def dispatched(x): return 17 * x
class Settings:
    @functools.cached_property
    def size(self): return 19
    @staticmethod
    @functools.cache
    def share(): return 23

def fn(stay):
    numbers = helpers.contacts() * days() * Settings().size * Settings.share()
    return numbers * dispatched(filtered(ruled(vectorised(jitted(stay.duration)))))

worker = "import jaxr0, pickle, sys; fn, stay = pickle.load(sys.stdin.buffer); print(fn(stay))"
subprocess.run([sys.executable, "-P", "-c", worker], input=packed(fn, jaxr0.Fixed(1)), check=True)
"""


def test_cached_and_decorated_helpers_reach_a_process_that_cannot_import_them(tmp_path):
    (tmp_path / "helpers.py").write_text(HELPERS)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    done = subprocess.run(
        [sys.executable, "-c", NOTEBOOK], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == 2 * 3 * 5 * 7 * 11 * 13 * 17 * 19 * 23
